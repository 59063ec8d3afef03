"""What users store: a run of each optimizer, and one of each result and prox.

It uses public names only, so that it also runs on a released commit. As a script, it stores the
current format's files; it never replaces one.
"""

import copy
import functools
import pickle
import sys
import tempfile
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import nn

import torch_vr
from torch_vr import geometry, prox

FOLDER = Path(__file__).parent
SAMPLES, BATCH_SIZE = 12, 4
STEPS_A_PASS = SAMPLES // BATCH_SIZE


class EveryLayer(nn.Module):
    """Layers that a table stores as factors, as whole gradients, and sample by sample."""

    def __init__(self, norm):
        super().__init__()
        self.embedding = nn.Embedding(9, 4)
        self.convolution = nn.Conv1d(2, 3, 2)
        self.norm = norm(3)
        self.hidden, self.head = nn.Linear(9, 5), nn.Linear(5, 3)
        self.gain = nn.Parameter(torch.ones(3))

    def forward(self, tokens):
        features = self.norm(self.convolution(self.embedding(tokens)).tanh()).flatten(1)
        return self.head(self.hidden(features).tanh()) * self.gain


def losses(model, data):
    return F.cross_entropy(model(data[0]), data[1], reduction="none")


class Run:
    """``on_simplex`` starts each parameter as distributions, as the entropic methods need."""

    def __init__(self, method, lr=0.05, norm=nn.LayerNorm, on_simplex=False, load=(), **options):
        torch.manual_seed(0)
        self.model = EveryLayer(norm).double()
        for param in self.model.parameters() if on_simplex else ():
            param.data = param.data.softmax(-1)
        data = torch.randint(9, (SAMPLES, 2)), torch.randint(3, (SAMPLES,))
        generator = torch.Generator().manual_seed(1)
        self.loader = torch_vr.TensorLoader(
            *data, batch_size=BATCH_SIZE, generator=generator, **dict(load)
        )
        self.problem = torch_vr.FiniteSum(self.model, losses, self.loader, reduction="none")
        if "table_params" in options:
            options["table_params"] = self.model.get_submodule(options["table_params"]).parameters()
        problem = [self.problem] if hasattr(method, "loss") else []
        self.optimizer = method(self.model.parameters(), *problem, lr, **options)
        self.average = torch_vr.OutputRule(self.optimizer, "tail")

    def loss(self, batch):
        return getattr(self.optimizer, "loss", self.problem.loss)(batch)

    def go(self, steps):
        """Return the weights, and their average, after that many more steps."""
        while steps:
            for batch in self.loader:
                self.optimizer.zero_grad()
                self.loss(batch).backward()
                self.optimizer.step()
                if not (steps := steps - 1):
                    break
        return [[p.detach().clone() for p in self.model.parameters()], self.average.values()]

    def parts(self):
        return {name: getattr(self, name) for name in ("model", "optimizer", "loader", "average")}


RUNS = {
    "SGD": lambda: Run(torch_vr.SGD, momentum=0.9, prox=prox.L1(0.01)),
    "AcceleratedGradient": lambda: Run(torch_vr.AcceleratedGradient, restart=True),
    "CoordinateDescent": lambda: Run(torch_vr.CoordinateDescent, order="shuffled", blocks=16),
    "MirrorDescent": lambda: Run(torch_vr.MirrorDescent, geometry=geometry.PNorm(1.5)),
    "Hedge": lambda: Run(torch_vr.Hedge, "auto", on_simplex=True),
    "MultiplicativeWeights": lambda: Run(torch_vr.MultiplicativeWeights, on_simplex=True),
    "SVRG": lambda: Run(torch_vr.SVRG, momentum=0.5, weight_decay=0.01),
    "SVRG-mean": lambda: Run(torch_vr.SVRG, form="mean"),
    "SVRG-doubling": lambda: Run(torch_vr.SVRG, form="doubling", coefficient=0.5),
    "SVRG-AdamW": lambda: Run(torch_vr.SVRG, 0.01, base=torch.optim.AdamW),
    "SVRG-mirror": lambda: Run(torch_vr.SVRG, on_simplex=True, base=torch_vr.MirrorDescent),
    "LooplessSVRG": lambda: Run(torch_vr.LooplessSVRG, prox=prox.Box(-1, 1)),
    "SARAH": lambda: Run(torch_vr.SARAH),
    "PAGE": lambda: Run(torch_vr.PAGE),
    "Katyusha": lambda: Run(torch_vr.Katyusha, weight_decay=0.1, prox=prox.L1(0.01)),
    "SAG": lambda: Run(torch_vr.SAG, load={"sampling": "uniform"}),
    "SAGA": lambda: Run(torch_vr.SAGA, momentum=0.5, weight_decay=0.01),
    "SAGA-auto": lambda: Run(torch_vr.SAGA, "auto"),
    "SAGA-AdamW": lambda: Run(torch_vr.SAGA, 0.01, base=torch.optim.AdamW),
    "SAGA-BatchNorm": lambda: Run(torch_vr.SAGA, norm=nn.BatchNorm1d),
    "SAGA-batches": lambda: Run(torch_vr.SAGA, load={"sampling": "batches"}, table_rows="batch"),
    "SAGA-bfloat16": lambda: Run(torch_vr.SAGA, table_dtype=torch.bfloat16),
    "SAGA-fixed": lambda: Run(torch_vr.SAGA, fixed_inputs=True, table_start="full"),
    "SAGA-head": lambda: Run(torch_vr.SAGA, table_params="head", table_start="zero"),
    "SAGA-importance": lambda: Run(torch_vr.SAGA, load={"importance": torch.arange(6.0, 18)}),
}


class SwappedRun(Run):
    def __init__(self, **options):
        super().__init__(torch_vr.SGD)
        self.optimizer, self.loader = torch_vr.swap_in(self.model, self.loader, **options)
        self.average = torch_vr.OutputRule(self.optimizer, "tail")

    def loss(self, batch):
        return self.optimizer.correct(losses(self.model, batch.data).mean())


UNTUNED = {"lr": "auto", "precondition": True, "coefficient": "auto"}
# What "auto" chooses may improve, so these need only open whole, and train on.
ADAPTIVE_RUNS = {
    "adaptive": {
        "SAGA": lambda: Run(torch_vr.SAGA, **UNTUNED),
        "SVRG": lambda: Run(torch_vr.SVRG, **UNTUNED),
        "swap_in": SwappedRun,
        "swap_in-AdamW": lambda: SwappedRun(lr=0.01, base=torch.optim.AdamW),
    },
    "whitened": {
        "WhitenedAdam": lambda: Run(torch_vr.WhitenedAdam, 1.0, weight_decay=0.1, total_steps=40),
        "SAGA-WhitenedAdam": lambda: Run(torch_vr.SAGA, "auto", base=torch_vr.WhitenedAdam),
    },
    "swapped": {
        "default": SwappedRun,
        "decoupled": lambda: SwappedRun(
            weight_decay=0.1, decoupled_weight_decay=True, total_steps=40
        ),
        "table": lambda: SwappedRun(coefficient=0.5),
        "preconditioned": lambda: SwappedRun(precondition=True),
    },
}
OPTION_RUNS = {
    "SGD": lambda: Run(torch_vr.SGD, momentum=0.9, maximize=True),
    "MirrorDescent": lambda: Run(torch_vr.MirrorDescent, on_simplex=True, maximize=True),
    "CoordinateDescent": lambda: Run(
        torch_vr.CoordinateDescent, blocks="tensors", probabilities=range(10)
    ),
}


# A numeric lr keeps its update. These go on for long enough to rebuild the preconditioner twice.
PINNED = {"lr": 0.002, "precondition": True, "coefficient": 1.0}
PINNED_RUNS = {
    "SAGA": lambda: Run(torch_vr.SAGA, **PINNED, weight_decay=0.01),
    "SVRG": lambda: Run(torch_vr.SVRG, **PINNED, momentum=0.5, norm=nn.BatchNorm1d),
    "swap_in": lambda: SwappedRun(lr=0.004, coefficient=1.0, weight_decay=0.001),
}
PINNED_STEPS = 70


def checkpoint(run, later=2 * STEPS_A_PASS):
    """The state in the middle of the third pass, and what follows in ``later`` more steps."""
    run.go(2 * STEPS_A_PASS + 1)
    saved = copy.deepcopy({name: part.state_dict() for name, part in run.parts().items()})
    run.loader.load_state_dict(saved["loader"])  # go on in the pass that `go` broke off
    return saved | {"later": run.go(later)}


def vote():
    majority = torch_vr.WeightedMajority(3, randomized=True)
    majority.update(torch.tensor([0, 1, 1]), 1)
    return majority


def proxes():
    A, b = torch.tensor([[1.0, 2.0, 0.0], [0.0, 1.0, 1.0]]), torch.tensor([1.0, 2.0])
    return [
        *(prox.L1(0.5), prox.SquaredL2(0.5), prox.ElasticNet(0.5, 2.0)),
        prox.GroupLasso(0.5, groups=[0, 0, 1]),
        *(prox.Box(-1, A[0]), prox.NonNegative(), prox.Simplex(2.0)),
        *(prox.L1Ball(2.0), prox.L2Ball(2.0, dim=-1)),
        *(prox.Affine(A, b), prox.NullSpace(A)),
        *(prox.Hyperplane(A[0], 1.0), prox.HalfSpace(A[1], -1.0)),
    ]


def geometries():
    return [geometry.Entropy(0), geometry.Euclidean(prox.Box(0, 1)), geometry.PNorm(1.5, radius=2)]


def results():
    torch.manual_seed(0)
    A, run = torch.randn(8, 3, dtype=torch.float64), RUNS["SVRG"]()
    ring = torch.eye(5, dtype=torch.float64).roll(1, 0)
    W = ring + ring.T
    with tempfile.TemporaryDirectory() as folder:
        comparison = torch_vr.compare(run.problem, ["SVRG"], passes=1, logdir=folder, verbose=False)
    return [
        torch_vr.linalg.kaczmarz(A, A.sum(1)),
        torch_vr.linalg.power_method(A.T @ A),
        torch_vr.linalg.spectral_norm(A),
        torch_vr.linear.fit(A, torch.arange(8) % 3, loss="logistic", l2=0.1),
        torch_vr.games.solve(A),
        *(torch_vr.maxcut.relax(W), torch_vr.maxcut.random_cut(W), torch_vr.maxcut.solve(W)),
        *(comparison, run.optimizer.variance(), next(iter(run.loader))),
    ]


def more_results():
    torch.manual_seed(0)
    A, problem = torch.randn(4, 4, dtype=torch.float64), RUNS["SVRG"]().problem
    score = {"held_out": lambda model: -problem.full_loss(), "higher_is_better": True}
    with tempfile.TemporaryDirectory() as folder:
        ranked = torch_vr.compare(
            problem, ["AdamW"], passes=1, logdir=folder, verbose=False, **score
        )
    return [torch_vr.linalg.svd(A, k=2), torch_vr.maxcut.solve_qubo(A), ranked]


def plain(value):
    """An object's fields, down to tensors and built-in values."""
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if hasattr(value, "__dataclass_fields__"):
        return {name: plain(getattr(value, name)) for name in value.__dataclass_fields__}
    return str(value) if isinstance(value, Path) else value


POINT = torch.tensor([[3.0, -1.0, 0.25], [0.1, 0.2, -4.0]], dtype=torch.float64)


def checkpoints(runs, *later):
    return {name: checkpoint(make(), *later) for name, make in runs.items()}


def pickles(values):
    return {
        type(value).__name__: {"pickle": pickle.dumps(value), "fields": plain(value)}
        | ({"image": value(POINT, 0.5)} if callable(value) else {})
        for value in values
    }


FILES = {
    "layers": lambda: checkpoints(RUNS) | {"WeightedMajority": vote().state_dict()},
    "options": lambda: checkpoints(OPTION_RUNS),
    "pinned": lambda: checkpoints(PINNED_RUNS, PINNED_STEPS),
    "objects": lambda: pickles(proxes() + geometries() + results()),
    "results": lambda: pickles(more_results()),
} | {kind: functools.partial(checkpoints, runs) for kind, runs in ADAPTIVE_RUNS.items()}

if __name__ == "__main__":
    for kind, make in FILES.items():
        if not (path := FOLDER / f"{kind}_{int(sys.argv[1])}.pt").exists():
            torch.save(make(), path)
