"""α-SVRG on AdamW under the Hugging Face Trainer, with a small BERT built from a config."""

import torch
from torch.utils.data import DataLoader, default_collate
from transformers import BertConfig, BertForSequenceClassification, Trainer, TrainingArguments

import torch_vr


def loss_fn(model, data):
    return model(**data).loss


def collate(samples):
    return default_collate(samples)._asdict()  # the Trainer wants a dictionary


class VarianceReducedTrainer(Trainer):
    def __init__(self, optimizer, *args, **kwargs):
        super().__init__(*args, optimizers=(optimizer, None), **kwargs)
        self.method = optimizer  # the Trainer wraps its own reference
        self.model_accepts_loss_kwargs = False  # the loss is a batch mean: divide when accumulating

    def compute_loss(self, model, inputs, return_outputs=False, **kwargs):
        if "indices" not in inputs:  # an evaluation batch
            return super().compute_loss(model, inputs, return_outputs, **kwargs)
        return self.method.loss(torch_vr.IndexedBatch(**inputs), model=model)


def make_model(dropout=0.1):
    config = BertConfig(
        vocab_size=10,
        hidden_size=16,
        num_hidden_layers=1,
        num_attention_heads=2,
        intermediate_size=32,
        max_position_embeddings=6,
        hidden_dropout_prob=dropout,
        attention_probs_dropout_prob=dropout,
    )
    return BertForSequenceClassification(config)


def make_data(samples):
    """Does the sentence start with an even word?"""
    return [{"input_ids": ids, "labels": ids[0] % 2} for ids in torch.randint(1, 10, (samples, 6))]


def main():
    torch.manual_seed(0)
    model, dataset = make_model(), torch_vr.Indexed(make_data(128))
    problem = torch_vr.FiniteSum(model, loss_fn, DataLoader(dataset, batch_size=16, shuffle=True))
    optimizer = torch_vr.SVRG(
        model.parameters(),
        problem,
        lr=1e-2,
        base=torch.optim.AdamW,
        coefficient=lambda step: max(0, 0.75 * (1 - step / 40)),
    )
    arguments = TrainingArguments(
        per_device_train_batch_size=16,
        num_train_epochs=5,
        remove_unused_columns=False,
        save_strategy="no",
    )
    VarianceReducedTrainer(
        optimizer, model, arguments, train_dataset=dataset, data_collator=collate
    ).train()
    print("training loss", problem.full_loss().item())


if __name__ == "__main__":
    main()
