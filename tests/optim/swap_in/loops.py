"""Training loops as people write them. ``way`` supplies the two lines that differ from Adam's.

Each returns its last pass's mean loss, or a like measure, and its optimizers.
"""

import functools
import itertools

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_vr


class Adam:
    def __init__(self, lr):
        self.lr = lr

    def make(self, model, loader):
        return torch.optim.Adam(model.parameters(), self.lr), loader

    def backward(self, optimizer, loss):
        loss.backward()


class SwapIn:
    def __init__(self, **options):
        self.make = functools.partial(torch_vr.swap_in, **options)

    def backward(self, optimizer, loss):
        optimizer.correct(loss).backward()


def digits(batch_size=32):
    x, y = (torch.tensor(array[:500]) for array in load_digits(return_X_y=True))
    return DataLoader(TensorDataset(x.float() / 16, y), batch_size, shuffle=True)


def classifier(way):
    features = nn.Unflatten(1, (1, 8, 8)), nn.Conv2d(1, 6, 3), nn.BatchNorm2d(6), nn.ReLU()
    model = nn.Sequential(*features, nn.Flatten(), nn.Dropout(0.1), nn.Linear(216, 10))
    optimizer, loader = way.make(model, digits())
    for _ in range(8):
        model.train()
        total, right = 0, 0
        for x, y in loader:
            optimizer.zero_grad()
            loss = F.cross_entropy(logits := model(x), y)
            way.backward(optimizer, loss)
            optimizer.step()
            total, right = total + loss.item(), right + (logits.argmax(1) == y).sum()
        model.eval()
        with torch.no_grad():
            assert sum((model(x).argmax(1) == y).sum() for x, y in loader) > 0.8 * right
    return total / len(loader), [optimizer]


def summed_vae(way):
    model = nn.ModuleDict({"encode": nn.Linear(64, 8), "decode": nn.Linear(4, 64)})
    optimizer, loader = way.make(model, digits())
    for _ in range(6):
        total = 0
        for x, _ in loader:
            optimizer.zero_grad()
            mean, log_variance = model.encode(x).chunk(2, 1)
            picture = model.decode(mean + torch.randn_like(mean) * (log_variance / 2).exp())
            divergence = -0.5 * torch.sum(1 + log_variance - mean.pow(2) - log_variance.exp())
            loss = F.binary_cross_entropy(picture.sigmoid(), x, reduction="sum") + divergence
            way.backward(optimizer, loss)
            optimizer.step()
            total += loss.item()
    return total / len(loader.dataset), [optimizer]


def language_model(way):
    stream = torch.tensor(list(torch.optim.SGD.__doc__.encode()[:1608])).view(8, -1).T % 64
    windows = [(stream[t : t + 10], stream[t + 1 : t + 11]) for t in range(0, 200, 10)]
    parts = {"words": nn.Embedding(64, 12), "lstm": nn.LSTM(12, 24), "head": nn.Linear(24, 64)}
    model = nn.ModuleDict(parts)
    optimizer, loader = way.make(model, DataLoader(windows, batch_size=None))
    for _ in range(6):
        total, hidden = 0, None
        for words, following in loader:
            model.zero_grad()
            output, hidden = model.lstm(model.words(words), hidden)
            hidden = tuple(part.detach() for part in hidden)
            loss = F.cross_entropy(model.head(output).flatten(0, 1), following.flatten())
            way.backward(optimizer, loss)
            nn.utils.clip_grad_norm_(model.parameters(), 0.25)
            optimizer.step()
            total += loss.item()
    return total / len(loader), [optimizer]


def gan(way):
    real_points = torch.tensor([2.0, -1.0]) + torch.randn(512, 2) / 2
    loader = DataLoader(real_points, 32, shuffle=True)
    maker, judge = (nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, n)) for n in (2, 1))
    judging, loader = way.make(judge, loader)
    making, loader = way.make(maker, loader)
    for _ in range(20):
        distance = 0
        for real in loader:
            fake = maker(torch.randn_like(real))
            judge.zero_grad()
            way.backward(judging, F.softplus(-judge(real)).mean())
            way.backward(judging, F.softplus(judge(fake.detach())).mean())
            judging.step()
            maker.zero_grad()
            way.backward(making, F.softplus(-judge(fake)).mean())
            making.step()
            distance += (fake.sort(0)[0] - real.sort(0)[0]).abs().mean().item()
    return distance / len(loader), [judging, making]


def graph_network(way):
    def graph(nodes):
        edges, features = torch.rand(nodes, nodes) < 0.4, torch.randn(nodes, 3)
        return edges.float(), features, (edges.float() @ features)[:, 0].mean()

    def join(graphs):
        edges, features, targets = zip(*graphs, strict=True)
        pool = torch.block_diag(*(torch.ones(1, len(each)) / len(each) for each in edges))
        return torch.block_diag(*edges).to_sparse(), torch.cat(features), pool, torch.stack(targets)

    graphs = [graph(3 + number % 5) for number in range(200)]
    model = nn.ModuleList([nn.Linear(3, 12), nn.Linear(12, 1)])
    optimizer, loader = way.make(model, DataLoader(graphs, 16, shuffle=True, collate_fn=join))
    for _ in range(8):
        total = 0
        for edges, features, pool, targets in loader:
            optimizer.zero_grad()
            nodes = F.silu(torch.sparse.mm(edges, model[0](features)))
            loss = F.mse_loss(model[1](pool @ nodes)[:, 0], targets)
            way.backward(optimizer, loss)
            optimizer.step()
            total += loss.item()
    return total / len(loader), [optimizer]


def padded_language_model(way, adapt=lambda model: model):
    from transformers import LlamaConfig, LlamaForCausalLM

    def pad(sentences):
        words = nn.utils.rnn.pad_sequence(sentences, batch_first=True)
        return {"input_ids": words, "labels": words.where(words > 0, -100)}

    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    config = LlamaConfig(vocab_size=12, num_hidden_layers=1, initializer_range=0.2, **sizes)
    model = adapt(LlamaForCausalLM(config))
    counting = [
        1 + torch.arange(a, a + n) % 11 for a, n in itertools.product(range(11), range(2, 9))
    ]
    optimizer, loader = way.make(model, DataLoader(counting, 8, shuffle=True, collate_fn=pad))
    for _ in range(5):
        total = 0
        for batch in loader:
            loss = model(**batch, attention_mask=batch["input_ids"] > 0).loss
            way.backward(optimizer, loss)
            optimizer.step()
            optimizer.zero_grad()
            total += loss.item()
    return total / len(loader), [optimizer]


def lora(way):
    import peft

    config = peft.LoraConfig(r=4, target_modules="all-linear")
    return padded_language_model(way, lambda model: peft.get_peft_model(model, config))
