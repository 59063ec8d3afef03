"""The workloads that start from random weights."""

import collections
import functools
import gzip

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F

from benchmarks.real import models
from benchmarks.real.workload import (
    REAL,
    Task,
    classification,
    cross_entropy,
    read,
    share_wrong,
    split,
    squared_error,
    workload,
)


def as_floats(frame):
    return torch.tensor(frame.to_numpy(np.float32))


def standardised(x, training_rows):
    return (x - x[:training_rows].mean(0)) / x[:training_rows].std(0).clamp_min(1e-6)


def regression(name, width, held_out, scale):
    values = as_floats(read(name))
    if scale:
        values = standardised(values, -3 * held_out)
    splits = split(values[:, :-1], values[:, -1:], validation=held_out, test=2 * held_out)
    make = functools.partial(models.mlp, values.shape[1] - 1, width, width, 1)
    return Task(make, splits, squared_error, root=True)


@workload("Protein table, MLP", "RMSE", 2000, 128, 8e-3)
def _():
    return regression("protein.csv.gz", 128, 4000, scale=True)


@workload("Power plant table, unscaled", "RMSE", 2000, 64, 4e-3)
def _():
    return regression("power_plant.csv.gz", 64, 1000, scale=False)


@workload("Energy table, unscaled", "RMSE", 2000, 32, 4e-3, set_aside=True)
def _():
    return regression("energy.csv.gz", 64, 80, scale=False)


@workload("Census table, MLP", "error rate", 1000, 128, 4e-3)
def _():
    frame = read("adult.csv.gz")
    y = torch.tensor(frame.pop("income").to_numpy())
    numbers = standardised(as_floats(frame.select_dtypes("number")), -12000)
    x = torch.cat([numbers, as_floats(pd.get_dummies(frame.select_dtypes(exclude="number")))], 1)
    make = functools.partial(models.mlp, x.shape[1], 64, 64, 2, dropout=0.1)
    return classification(make, split(x, y, validation=4000, test=8000))


@workload("Forecasting, MLP", "MSE", 600, 16, 2e-3)
def _():
    series = standardised(as_floats(read("etth1.csv.gz").drop(columns="date")), 8640)
    periods = {"train": (0, 8640), "validation": (8544, 11520), "test": (11424, 14400)}
    splits = {
        name: series[start:end].unfold(0, 96 + 48, 1).split([96, 48], -1)
        for name, (start, end) in periods.items()
    }
    return Task(lambda: models.Forecaster(96, 48), splits, squared_error)


@workload("Ratings, matrix factorisation", "RMSE", 600, 1024, 4e-3, 1.0)
def _():
    frame = read("ml_latest_small.csv.gz")
    pairs, ratings = torch.tensor(frame[["user", "item"]].to_numpy()), as_floats(frame["rating"])
    splits = split(pairs, ratings, validation=10000, test=10000)
    make = functools.partial(models.Factorisation, *pairs.amax(0) + 1, splits["train"][1].mean())
    return Task(make, splits, squared_error, root=True)


@workload("Citation graph, GCN", "error rate", 200, 140, 8e-3)
def _():
    graph = {name: torch.tensor(array) for name, array in np.load(REAL / "cora.npz").items()}
    links = torch.eye(len(graph["x"])).index_put_(tuple(graph["edges"].long()), torch.tensor(1.0))
    scale = links.sum(1).rsqrt()
    adjacency = (scale[:, None] * links * scale).to_sparse()
    features = F.normalize(graph["x"].float(), 1).to_sparse()
    nodes = {"train": graph["train"], "validation": graph["val"], "test": graph["test"]}
    splits = {name: (rows.long(), graph["y"][rows.long()].long()) for name, rows in nodes.items()}
    return classification(lambda: models.GraphNetwork(features, adjacency, 7), splits)


def word_codes(sentences, words, length, training_rows):
    """Rows of word numbers: 0 pads, 1 is a rare word, and 2 marks both ends of a sentence."""
    sentences = [sentence.split()[: length - 2] for sentence in sentences]
    counts = collections.Counter(word for row in sentences[:training_rows] for word in row)
    codes = {word: code for code, (word, _) in enumerate(counts.most_common(words - 3), 3)}
    rows = ([2, *(codes.get(word, 1) for word in row), 2] for row in sentences)
    return torch.tensor([row + [0] * (length - len(row)) for row in rows])


@workload("Sentences, text CNN", "error rate", 600, 50, 1.6e-2)
def _():
    frame = read("subj.tsv.gz")
    x, y = word_codes(frame["text"], 6000, 40, -3500), torch.tensor(frame["label"].to_numpy())
    return classification(lambda: models.TextCNN(6000), split(x, y, validation=1500, test=2000))


def next_letter_loss(model, windows):
    return F.cross_entropy(model(windows[:, :-1]).flatten(0, 1), windows[:, 1:].flatten())


def language_model(name, length, make):
    """Two stretches of 40,000 letters are held out. Training windows start at any letter."""
    text = gzip.decompress((REAL / name).read_bytes()).decode()
    letters, codes = torch.tensor(list(map(ord, text))).unique(return_inverse=True)
    splits = {
        part: (stretch.unfold(0, length + 1, 1 if part == "train" else length),)
        for part, (stretch,) in split(codes, validation=40000, test=40000).items()
    }
    return Task(functools.partial(make, len(letters)), splits, next_letter_loss)


@workload("Character LSTM", "cross-entropy", 600, 16, 1.6e-2)
def _():
    return language_model("federalist.txt.gz", 48, models.CharacterLSTM)


@workload("Character GPT", "cross-entropy", 1200, 16, 4e-3)
def _():
    return language_model("moby_dick.txt.gz", 32, lambda letters: models.GPT(letters, 32, 64, 2))


@workload("Tiny GPT, 20,000 steps", "cross-entropy", 20000, 8, 4e-3)
def _():
    return language_model("federalist.txt.gz", 16, lambda letters: models.GPT(letters, 16, 32, 1))


@workload("Translation, Transformer", "cross-entropy", 400, 32, 8e-3, set_aside=True)
def _():
    frame = read("multi30k_en_de.tsv.gz")
    pairs = (word_codes(frame[language], 2000, 16, -2000) for language in ("en", "de"))

    def loss(model, source, target):
        real = target[:, 1:] > 0
        return F.cross_entropy(model.head(model(source, target[:, :-1])[real]), target[:, 1:][real])

    return Task(lambda: models.Translator(2000), split(*pairs, validation=1000, test=1000), loss)


def cifar(validation=2000, test=2000):
    data = np.load(REAL / "cifar10.npz")
    images = (torch.tensor(data["x"]) / 255 - 0.45) / 0.225
    return split(images, torch.tensor(data["y"]).long(), validation=validation, test=test)


def augmented_loss(model, images, labels):
    """Mirror each image at random, and shift the batch by up to three pixels."""
    images = torch.where(torch.rand(len(images), 1, 1, 1) < 0.5, images, images.flip(3))
    top, left = torch.randint(7, (2,)).tolist()
    images = F.pad(images, [3] * 4)[..., top : top + 32, left : left + 32]
    return cross_entropy(model, images, labels)


@workload("CIFAR-10, CNN with augmentation", "error rate", 500, 64, 8e-3)
def _():
    return Task(models.cnn, cifar(), augmented_loss, share_wrong)


@workload("CIFAR-10, small ViT", "error rate", 500, 48, 2e-3, set_aside=True)
def _():
    return Task(models.VisionTransformer, cifar(), augmented_loss, share_wrong)
