"""Networks on Fashion-MNIST: objective and accuracy at equal epochs and at equal wall time."""

import functools
import math
import statistics
import time

import torch
from pytorch_optimizer import SOAP

import torch_vr
from benchmarks import training
from benchmarks.harness import fashion_mnist, remembered, run_sections, write_table
from benchmarks.plots import draw_race
from torch_vr.comparison._muon import MuonWithAdam

DECAY, SAMPLES, SEEDS, TURNS = 1e-3, 60_000, range(3), 20
EPOCHS = {"mlp": 4, "cnn": 4}
# The epochs of SGD that set the clock, and the share of their time that every method gets.
CLOCK = {"mlp": (18, 0.5), "cnn": (4, 1.0)}
SGD, OURS = "SGD with momentum", "`swap_in`"
data = functools.cache(fashion_mnist)


def from_torch(method, **options):
    return lambda problem, lr: method(problem.model.parameters(), lr, weight_decay=DECAY, **options)


def with_penalty_in_gradient(method):
    """These optimizers' own decay would minimise another objective."""

    def make(problem, lr):
        params = list(problem.model.parameters())
        optimizer = method(params, lr, weight_decay=0.0)

        def add_penalty(*_):
            for param in params:
                param.grad.add_(param.detach(), alpha=DECAY)

        optimizer.register_step_pre_hook(add_penalty)
        return optimizer

    return make


def table_alone(problem, lr):
    options = {"weight_decay": DECAY, "fixed_inputs": True, "coefficient": "auto"}
    return torch_vr.SAGA(problem.model.parameters(), problem, lr, **options)


# Each tuned method, and for each of its batch sizes the step size from which its search starts.
TUNED = {
    SGD: (from_torch(torch.optim.SGD, momentum=0.9), {64: 0.04, 256: 0.08}),
    "Adam": (from_torch(torch.optim.Adam, fused=True), {64: 0.004, 256: 0.008}),
    "Muon": (with_penalty_in_gradient(MuonWithAdam), {256: 0.01}),
    "SOAP": (with_penalty_in_gradient(SOAP), {256: 0.02}),
    "Table alone": (table_alone, {256: 0.4}),
}
UNTUNED = {"Preconditioner alone": {"coefficient": 0}, OURS: {}}


class Run:
    """A training run with a budget of epochs or of seconds. Its clock includes the set-up."""

    def __init__(self, network, name, size, lr, seed=0, epochs=math.inf, seconds=math.inf):
        self.problem = training.make_problem(getattr(training, network), data(), seed, size)
        self.size, self.lr, self.steps, self.seconds = size, lr, 0, 0.0
        self._budget, began = (epochs * len(self.problem.loader), seconds), time.perf_counter()
        if name in UNTUNED:
            self._take = training.swapped_in(self.problem, weight_decay=DECAY, **UNTUNED[name])
        else:
            optimizer = TUNED[name][0](self.problem, lr)
            cosine = torch.optim.lr_scheduler.LambdaLR(
                optimizer, lambda _: (1 + math.cos(math.pi * self.progress())) / 2
            )
            self._take = functools.partial(
                training.stepper(optimizer, self.problem), scheduler=cosine
            )
        self.seconds = time.perf_counter() - began

    def progress(self):
        return max(self.steps / self._budget[0], self.seconds / self._budget[1])

    def advance(self, share=1):
        while self.progress() < share:
            began = time.perf_counter()
            self._take(1)
            self.steps, self.seconds = self.steps + 1, self.seconds + time.perf_counter() - began
        return self

    def objective(self):
        value = training.objective(self.problem, DECAY)
        return value if math.isfinite(value) else math.inf

    @torch.no_grad()
    def figures(self):
        images, labels = data("t10k")
        accuracy = (self.problem.model(images).argmax(1) == labels).float().mean().item()
        return self.steps / len(self.problem.loader), self.seconds, self.objective(), accuracy


def best_setting(network, name, **budget):
    """Return the batch size and the step size that do best within the budget."""
    if name in UNTUNED:
        return 256, "auto"

    @functools.cache
    def score(size, lr):
        return Run(network, name, size, lr, **budget).advance().objective()

    search = functools.partial(training.tuned_with_batch_size, score, TUNED[name][1])
    label = f"{budget['epochs']} epochs" if "epochs" in budget else "equal time"
    return remembered(f"{network}: {name}, {label}", search)


def race(network, names, curves=None, **budget):
    """Return a row for each method. They take turns, so the machine's drift hits all alike."""
    settings = {name: best_setting(network, name, **budget) for name in names}
    figures = {name: [] for name in names}
    for seed in SEEDS:
        runs = {name: Run(network, name, *settings[name], seed, **budget) for name in names}
        for turn in range(1, TURNS + 1):
            for name, run in runs.items():
                run.advance(turn / TURNS)
                if curves is not None and not seed:
                    curves.setdefault(name, []).append((run.seconds, run.objective()))
        for name, run in runs.items():
            figures[name].append(run.figures())
    return [
        [name, *settings[name], *map(statistics.median, zip(*figures[name], strict=True))]
        for name in names
    ]


def tabulate(name, rows):
    header = ["Method", "Batch", "Step size", "Epochs", "Seconds", "Objective", "Test accuracy"]
    cells = [[*r[:3], f"{r[3]:.1f}", f"{r[4]:.1f}", f"{r[5]:.3f}", f"{r[6]:.1%}"] for r in rows]
    write_table(name, header, cells)


def compare(network, curves=None):
    names, (epochs, share) = [*TUNED, *UNTUNED], CLOCK[network]
    for name in names:  # imports and kernels load at their first use
        Run(network, name, 256, 1e-3, epochs=1).advance(0.02)
    rows = race(network, names, epochs=EPOCHS[network])
    tabulate(f"deep-{network}-epochs", rows)
    if epochs != EPOCHS[network]:
        rows = race(network, [SGD], epochs=epochs) + race(network, [OURS], epochs=10)
        tabulate(f"deep-{network}-long", rows)
    tabulate(f"deep-{network}-time", race(network, names, curves, seconds=share * rows[0][4]))


def mlp():
    compare("mlp", curves := {})
    draw_race({name: curves[name] for name in (SGD, "Adam", "Muon", OURS)})


def cnn():
    compare("cnn")


def main():
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # decaying weights of dead units would slow some runs down
    run_sections(mlp, cnn)


if __name__ == "__main__":
    main()
