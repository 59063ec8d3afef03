"""swap_in under the Hugging Face Trainer, with a small BERT built from a config."""

import torch
from transformers import BertConfig, BertForSequenceClassification, Trainer, TrainingArguments

import torch_vr


class SwappedInTrainer(Trainer):
    method = None  # the Trainer wraps self.optimizer, and the wrapper has no `correct`

    def get_train_dataloader(self):
        # As with the Trainer's AdamW, biases and norms are not decayed. Its schedule multiplies our
        # step, and args.learning_rate is not used.
        decayed = self.get_decay_parameter_names(self.model)
        named = list(self.model.named_parameters())
        groups = [
            {
                "params": [p for n, p in named if n in decayed],
                "weight_decay": self.args.weight_decay,
            },
            {"params": [p for n, p in named if n not in decayed]},
        ]
        self.method, loader = torch_vr.swap_in(
            self.model, super().get_train_dataloader(), params=groups, decoupled_weight_decay=True
        )
        self.optimizer = self.method
        return loader

    def compute_loss(self, model, inputs, return_outputs=False, **kwargs):
        loss, outputs = super().compute_loss(model, inputs, return_outputs=True, **kwargs)
        loss = self.method.correct(loss.mean()) if model.training else loss
        return (loss, outputs) if return_outputs else loss


def main():
    torch.manual_seed(0)
    config = BertConfig(
        vocab_size=10,
        hidden_size=16,
        num_hidden_layers=1,
        num_attention_heads=2,
        intermediate_size=32,
        max_position_embeddings=6,
    )
    # Does the sentence start with an even word?
    data = [{"input_ids": ids, "labels": ids[0] % 2} for ids in torch.randint(1, 10, (128, 6))]
    arguments = TrainingArguments(
        per_device_train_batch_size=16, num_train_epochs=5, save_strategy="no"
    )
    trainer = SwappedInTrainer(BertForSequenceClassification(config), arguments, train_dataset=data)
    trainer.train()
    print("training loss", trainer.evaluate(data)["eval_loss"])


if __name__ == "__main__":
    main()
