"""The workloads that start from pretrained weights, which load from the Hugging Face hub."""

import copy

import torch
import torch.nn.functional as F
from torch import nn

from benchmarks.real.from_scratch import cifar
from benchmarks.real.workload import classification, read, split, workload

TEXT_ENCODER = "sentence-transformers/all-MiniLM-L6-v2"


class Classifier(nn.Module):
    """A new linear layer on a copy of the body, with low-rank adapters on the layers named."""

    def __init__(self, body, features, width, classes, adapted=()):
        super().__init__()
        self.body, self.features = copy.deepcopy(body), features
        self.head = nn.Linear(width, classes)
        if adapted:
            import peft

            config = peft.LoraConfig(r=8, lora_alpha=16, target_modules=list(adapted))
            self.body = peft.inject_adapter_in_model(config, self.body)

    def forward(self, x):
        return self.head(self.features(self.body, x))


def mean_token(body, tokens):
    real = tokens > 0
    states = body(tokens, attention_mask=real).last_hidden_state
    return (states * real[..., None]).sum(1) / real.sum(1, keepdim=True)


def text_task(name, adapted=()):
    import transformers

    frame = read(name)
    tokenizer = transformers.AutoTokenizer.from_pretrained(TEXT_ENCODER)
    tokens = tokenizer(list(frame["text"]), padding=True, truncation=True, max_length=20).input_ids
    body = transformers.AutoModel.from_pretrained(TEXT_ENCODER, add_pooling_layer=False)
    labels = torch.tensor(frame["label"].to_numpy())
    splits = split(torch.tensor(tokens), labels, validation=1200, test=1500)
    return classification(
        lambda: Classifier(body, mean_token, 384, 2, adapted), splits, autocast=True
    )


@workload("Fine-tuning a text encoder", "error rate", 80, 16, 2e-4)
def _():
    return text_task("subj.tsv.gz")


@workload("LoRA on a text encoder", "error rate", 80, 16, 4e-3)
def _():
    return text_task("sst2.tsv.gz", ("query", "value"))


@workload("Fine-tuning ResNet-18", "error rate", 80, 32, 2e-3)
def _():
    import timm

    body = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0)
    return classification(lambda: Classifier(body, nn.Module.__call__, 512, 10), cifar())


def class_token(body, images):
    return body(F.interpolate(images, 56, mode="bilinear")).pooler_output


@workload("LoRA on DINOv2", "error rate", 60, 16, 2e-3, set_aside=True)
def _():
    import transformers

    body = transformers.AutoModel.from_pretrained("facebook/dinov2-small")
    adapted = "query", "value", "q_proj", "v_proj"  # the names differ by version
    return classification(
        lambda: Classifier(body, class_token, 384, 10, adapted), cifar(500, 1000), autocast=True
    )
