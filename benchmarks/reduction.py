"""Where variance reduction pays on real data: each method's result in the same processor time."""

import functools
import math
import statistics
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import nn

import torch_vr
from benchmarks.harness import (
    ROOT,
    on_one_thread,
    remembered,
    run_sections,
    two_at_once,
    write_table,
)
from benchmarks.real import from_scratch, models
from benchmarks.real.methods import with_cosine
from benchmarks.real.runs import held_out_error, recorded
from benchmarks.real.workload import WORKLOADS, Task, classification, share_wrong
from benchmarks.training import objective, stepper, swapped_in, tuned

SEEDS, TRIAL = range(3), ROOT / "runs" / "reduction.jsonl"


@dataclass(frozen=True)
class Job:
    """``steps`` of AdamW set the clock, and ``lr`` is where its search starts.

    With ``exact`` the decay is part of the objective, whose minimum is wanted.
    """

    load: Callable[[], Task]
    batch_size: int
    steps: int
    lr: float
    weight_decay: float
    methods: tuple[str, ...]
    exact: bool = False

    def problem(self, seed):
        task = self.load()
        torch.manual_seed(seed)
        loader = torch_vr.TensorLoader(*task.splits["train"], batch_size=self.batch_size)
        return torch_vr.FiniteSum(task.make_model(), lambda m, data: task.loss(m, *data), loader)

    @property
    def decay(self):
        return {"weight_decay": self.weight_decay, "decoupled_weight_decay": not self.exact}


@functools.cache
@torch.no_grad()
def probe():
    """A linear layer on a pretrained ResNet-18's features of CIFAR-10, at 64 × 64 pixels."""
    if not (path := TRIAL.with_name("resnet_features.pt")).exists():
        import timm

        body = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0).eval()
        splits = {
            name: (
                torch.cat(
                    [body(F.interpolate(part, 64, mode="bilinear")) for part in x.split(250)]
                ),
                y,
            )
            for name, (x, y) in from_scratch.cifar().items()
        }
        path.parent.mkdir(exist_ok=True)
        torch.save(splits, path)
    return classification(lambda: nn.Linear(512, 10), torch.load(path))


@functools.cache
def few_images():
    splits = from_scratch.cifar()
    splits["train"] = tuple(tensor[:1024] for tensor in splits["train"])
    return Task(models.cnn, splits, from_scratch.augmented_loss, share_wrong)


@functools.cache
def poisson():
    """−Δu = f on the unit square with u = 0 on its edge, from 1,024 points. The error is u's."""

    def field(model, x):
        return 16 * (x * (1 - x)).prod(1) * model(4 * x - 2)[:, 0]

    def loss(model, x, _, source):
        x = x.clone().requires_grad_()
        with torch.enable_grad():
            (slope,) = torch.autograd.grad(field(model, x).sum(), x, create_graph=True)
            bends = (
                torch.autograd.grad(slope[:, k].sum(), x, create_graph=True)[0][:, k]
                for k in (0, 1)
            )
            return (sum(bends) + source).square().mean()

    def points(seed):
        x = torch.rand(1024, 2, generator=torch.Generator().manual_seed(seed))
        u = (torch.pi * x * torch.tensor([2, 3])).sin().prod(1)
        return x, u, 13 * torch.pi**2 * u

    def make():
        return nn.Sequential(
            nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1)
        )

    splits = {name: points(seed) for seed, name in enumerate(("train", "validation", "test"))}
    return Task(make, splits, loss, lambda model, x, u, _: F.mse_loss(field(model, x), u), True)


def adamw(job, problem, steps, lr):
    optimizer = torch.optim.Adam(problem.model.parameters(), lr, fused=True, **job.decay)
    return functools.partial(
        stepper(optimizer, problem), scheduler=with_cosine(optimizer, steps)[1]
    )


def lbfgs(job, problem, steps, lr):
    """A step is ten iterations on all the data."""
    params, data = list(problem.model.parameters()), problem.loader.tensors
    options = {"line_search_fn": "strong_wolfe", "tolerance_grad": 0, "tolerance_change": 0}
    optimizer = torch.optim.LBFGS(params, max_iter=10, max_eval=30, history_size=30, **options)

    def closure():
        optimizer.zero_grad()
        loss = problem.loss_fn(problem.model, data)
        loss = loss + job.weight_decay / 2 * sum(param.square().sum() for param in params)
        loss.backward()
        return loss

    return lambda count: [optimizer.step(closure) for _ in range(count)]


def whitened_adam(job, problem, steps, lr):
    params = problem.model.parameters()
    return stepper(torch_vr.WhitenedAdam(params, total_steps=steps, **job.decay), problem)


def whitened(method, coefficient=lambda steps: "auto"):
    def make(job, problem, steps, lr):
        options = {"base": torch_vr.WhitenedAdam, "total_steps": steps} | job.decay
        optimizer = method(
            problem.model.parameters(), problem, coefficient=coefficient(steps), **options
        )
        return stepper(optimizer, problem)

    return make


def decaying(steps):
    """α-SVRG's coefficient."""
    return lambda step: 0.75 * max(0, 1 - step / steps)


def alpha_svrg(job, problem, steps, lr):
    options = {"base": torch.optim.Adam, "fused": True, "coefficient": decaying(steps)} | job.decay
    optimizer = torch_vr.SVRG(problem.model.parameters(), problem, lr, **options)
    return functools.partial(
        stepper(optimizer, problem), scheduler=with_cosine(optimizer, steps)[1]
    )


def preconditioned(method):
    def make(job, problem, steps, lr):
        options = {"weight_decay": job.weight_decay, "precondition": True}
        if method is torch_vr.SAGA:
            return swapped_in(problem, **options)
        return stepper(
            method(problem.model.parameters(), problem, coefficient="auto", **options), problem
        )

    return make


ADAMW, ALPHA, SAME_STEPS = "AdamW, tuned", "α-SVRG on AdamW, tuned", ", as many steps as AdamW"
KINDS = torch_vr.SAGA, torch_vr.SVRG, torch_vr.LooplessSVRG
ON_WHITENED = {f"`{kind.__name__}` on `WhitenedAdam`": whitened(kind) for kind in KINDS}
PRECONDITIONED = {f"`{kind.__name__}`, preconditioned": preconditioned(kind) for kind in KINDS}
METHODS = ON_WHITENED | PRECONDITIONED
METHODS |= {ADAMW: adamw, "L-BFGS": lbfgs, "`WhitenedAdam`": whitened_adam, ALPHA: alpha_svrg}
METHODS["α-SVRG on `WhitenedAdam`"] = whitened(torch_vr.SVRG, decaying)

FITS = ADAMW, "L-BFGS", "`WhitenedAdam`", *PRECONDITIONED, *ON_WHITENED
NETWORKS = ADAMW, "`WhitenedAdam`", *ON_WHITENED, "α-SVRG on `WhitenedAdam`", ALPHA
JOBS = {
    "probe": Job(probe, 256, 6000, 4e-3, 1e-3, FITS, exact=True),
    "images": Job(few_images, 64, 640, 8e-3, 0.1, (*NETWORKS, ALPHA + SAME_STEPS)),
    "table": Job(WORKLOADS["Energy table, unscaled"].load, 32, 6000, 8e-3, 0.1, NETWORKS),
    # SAGA on a FiniteSum would differentiate this loss one sample at a time.
    "physics": Job(
        poisson, 128, 2000, 8e-3, 0.0, tuple(m for m in FITS if "SAGA` on" not in m), exact=True
    ),
}


def affordable_steps(job):
    """Time the methods in seven turns of whole epochs, of which the first two do not count."""
    names, epoch = [m for m in job.methods if m in METHODS], len(job.problem(0).loader)
    turn = epoch * max(1, job.steps // (40 * epoch))
    runs = {name: METHODS[name](job, job.problem(0), job.steps, job.lr) for name in names}
    seconds = {name: [] for name in names}
    for _ in range(7):
        for name, take in runs.items():
            count, start = 2 if name == "L-BFGS" else turn, time.process_time()
            take(count)
            seconds[name].append((time.process_time() - start) / count)
    costs = {name: statistics.mean(times[2:]) for name, times in seconds.items()}
    # A loopless method takes SVRG's snapshots on average, but too few in so short a trial.
    costs |= {name: costs[name.replace("Loopless", "")] for name in names}
    return {name: round(job.steps * costs[ADAMW] / cost) for name, cost in costs.items()}


def steps_of(name, method):
    counts = recorded(TRIAL, [name, "steps"], functools.partial(affordable_steps, JOBS[name]))
    return counts.get(method, JOBS[name].steps)


def figures(name, method, seed, lr):
    """Return the validation error, the test error and the objective."""
    job, steps = JOBS[name], steps_of(name, method)

    def run():
        warnings.filterwarnings("ignore", "the fitted coefficient")
        METHODS[method.removesuffix(SAME_STEPS)](job, problem := job.problem(seed), steps, lr)(
            steps
        )
        errors = [held_out_error(job.load(), problem.model, s) for s in ("validation", "test")]
        return [*errors, in_float64(job, problem) if job.exact else math.nan]

    return recorded(TRIAL, [name, method, seed, steps, lr], run)


def in_float64(job, problem):
    data = [t.double() if t.is_floating_point() else t for t in problem.loader.tensors]
    loader = torch_vr.TensorLoader(*data, batch_size=len(data[0]))
    value = objective(
        torch_vr.FiniteSum(problem.model.double(), problem.loss_fn, loader), job.weight_decay
    )
    return value if math.isfinite(value) else math.inf


def row(entry):
    name, method = entry
    job, lr, searched = JOBS[name], None, method.removesuffix(SAME_STEPS)
    if "tuned" in method:
        figure = 2 if job.exact else 0
        search = functools.partial(tuned, lambda lr: figures(name, searched, 0, lr)[figure], job.lr)
        lr = remembered(f"reduction, {name}: {searched}", search)
    _, errors, objectives = zip(*(figures(name, method, seed, lr) for seed in SEEDS), strict=True)
    spread = f"{min(errors):.3g} to {max(errors):.3g}"
    return [
        method,
        steps_of(name, method),
        statistics.median(errors),
        spread,
        statistics.median(objectives),
    ]


def probes_minimum():
    job, problem = JOBS["probe"], JOBS["probe"].problem(0)
    x, y = problem.loader.tensors
    problem.model.double()
    problem.loader.tensors = x.double(), y
    lbfgs(job, problem, 0, None)(100)
    return in_float64(job, problem)


def report(name):
    steps_of(name, ADAMW)  # timed while nothing else runs
    rows = two_at_once(row, [(name, method) for method in JOBS[name].methods])
    header = ["Method", "Steps", "Test error", "Range of seeds", "Training loss"]
    if name == "probe":
        least = recorded(TRIAL, [name, "minimum"], probes_minimum)
        header[-1], rows = "Gap", [[*r[:-1], f"{r[-1] / least - 1:.1e}"] for r in rows]
    width = 4 + JOBS[name].exact
    write_table(f"reduction-{name}", header[:width], [r[:width] for r in rows])


def main():
    on_one_thread()
    sections = [functools.partial(report, name) for name in JOBS]
    for section, name in zip(sections, JOBS, strict=True):
        section.__name__ = name
    run_sections(*sections)


if __name__ == "__main__":
    main()
