"""The networks that are trained from scratch."""

import itertools

import torch
import torch.nn.functional as F
from torch import nn


def mlp(*sizes, dropout=0.0):
    layers = []
    for inputs, outputs in itertools.pairwise(sizes[:-1]):
        layers += [nn.Linear(inputs, outputs), nn.ReLU(), *[nn.Dropout(dropout)] * (dropout > 0)]
    return nn.Sequential(*layers, nn.Linear(*sizes[-2:]))


def embedding(count, width, std):
    layer = nn.Embedding(count, width)
    nn.init.normal_(layer.weight, std=std)
    return layer


class Forecaster(nn.Module):
    """Predicts each series by itself, as its change from the window's mean."""

    def __init__(self, past, future):
        super().__init__()
        self.body, self.head = nn.Linear(past, 256), nn.Linear(256, future)

    def forward(self, x):
        level = x.mean(-1, keepdim=True)
        return self.head(self.body(x - level).relu()) + level


class Factorisation(nn.Module):
    def __init__(self, users, items, mean):
        super().__init__()
        self.users, self.items = embedding(users, 32, 0.05), embedding(items, 32, 0.05)
        self.user_bias, self.item_bias = embedding(users, 1, 0), embedding(items, 1, 0)
        self.mean = mean

    def forward(self, pairs):
        user, item = pairs.unbind(1)
        products = (self.users(user) * self.items(item)).sum(1)
        return products + (self.user_bias(user) + self.item_bias(item))[:, 0] + self.mean


class GraphNetwork(nn.Module):
    """Two graph convolutions over the whole graph. ``features`` is a sparse matrix."""

    def __init__(self, features, adjacency, classes):
        super().__init__()
        self.features, self.adjacency = features, adjacency
        self.first, self.head = nn.Linear(features.shape[1], 32), nn.Linear(32, classes)

    def forward(self, nodes):
        x = self.features
        kept = F.dropout(x.values(), 0.5, self.training)
        x = torch.sparse_coo_tensor(x.indices(), kept, x.shape, is_coalesced=True)
        x = (self.adjacency @ (x @ self.first.weight.T) + self.first.bias).relu()
        return (self.adjacency @ self.head(F.dropout(x, 0.5, self.training)))[nodes]


class TextCNN(nn.Module):
    def __init__(self, words):
        super().__init__()
        self.words = nn.Embedding(words, 48, padding_idx=0)
        self.filters = nn.ModuleList(nn.Conv1d(48, 32, width) for width in (3, 4, 5))
        self.head = nn.Sequential(nn.Dropout(0.5), nn.Linear(96, 2))

    def forward(self, tokens):
        x = self.words(tokens).mT
        return self.head(torch.cat([layer(x).amax(-1) for layer in self.filters], 1).relu())


class CharacterLSTM(nn.Module):
    def __init__(self, letters):
        super().__init__()
        self.letters, self.lstm = nn.Embedding(letters, 32), nn.LSTM(32, 128, batch_first=True)
        self.head = nn.Linear(128, letters)

    def forward(self, tokens):
        return self.head(self.lstm(self.letters(tokens))[0])


class Block(nn.Module):
    def __init__(self, width, causal):
        super().__init__()
        self.causal, self.norm = causal, nn.LayerNorm(width)
        self.attend, self.project = nn.Linear(width, 3 * width), nn.Linear(width, width)
        wide = nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        self.feed = nn.Sequential(nn.LayerNorm(width), *wide)

    def forward(self, x):
        heads = self.attend(self.norm(x)).unflatten(-1, (3, 4, -1)).permute(2, 0, 3, 1, 4)
        mixed = F.scaled_dot_product_attention(*heads, is_causal=self.causal)
        x = x + self.project(mixed.transpose(1, 2).flatten(2))
        return x + self.feed(x)


class GPT(nn.Module):
    """With GPT-2's initialisation, and its output layer tied to the embedding."""

    def __init__(self, letters, length, width, depth):
        super().__init__()
        self.letters, self.places = embedding(letters, width, 0.02), embedding(length, width, 0.02)
        blocks = (Block(width, causal=True) for _ in range(depth))
        self.blocks = nn.Sequential(*blocks, nn.LayerNorm(width))
        for layer in self.blocks.modules():
            if isinstance(layer, nn.Linear):
                nn.init.normal_(layer.weight, std=0.02)
                nn.init.zeros_(layer.bias)
        self.head = nn.Linear(width, letters, bias=False)
        self.head.weight = self.letters.weight

    def forward(self, tokens):
        return self.head(self.blocks(self.letters(tokens) + self.places.weight))


class Translator(nn.Module):
    """Torch's own encoder and decoder. Token 0 is padding."""

    def __init__(self, words, width=64):
        super().__init__()
        self.source, self.target = nn.Embedding(words, width), nn.Embedding(words, width)
        self.places, self.head = nn.Embedding(32, width), nn.Linear(width, words)
        self.body = nn.Transformer(width, 4, 2, 2, 2 * width, 0.0, batch_first=True)

    def forward(self, source, target):
        length, padding = target.shape[1], source == 0
        return self.body(
            self.source(source) + self.places.weight[: source.shape[1]],
            self.target(target) + self.places.weight[:length],
            tgt_mask=nn.Transformer.generate_square_subsequent_mask(length),
            src_key_padding_mask=padding,
            memory_key_padding_mask=padding,
        )


class VisionTransformer(nn.Module):
    def __init__(self, width=64):
        super().__init__()
        self.patches, self.places = nn.Conv2d(3, width, 8, 8), embedding(16, width, 0.02)
        blocks = (Block(width, causal=False) for _ in range(3))
        self.blocks, self.head = nn.Sequential(*blocks, nn.LayerNorm(width)), nn.Linear(width, 10)

    def forward(self, images):
        x = self.patches(images).flatten(2).mT + self.places.weight
        return self.head(self.blocks(x).mean(1))


def cnn():
    def layer(inputs, outputs, stride):
        convolution = nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False)
        return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU())

    sizes = (3, 16, 2), (16, 32, 1), (32, 64, 2), (64, 64, 2), (64, 64, 1)
    end = nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 10)
    model = nn.Sequential(*itertools.starmap(layer, sizes), *end)
    return model.to(memory_format=torch.channels_last)
