"""Networks on Fashion-MNIST: objective and accuracy at equal passes and at equal time.

``clock`` times each method's iterations, and needs the machine to itself. ``mlp`` and ``cnn`` turn
those times into numbers of steps, so their results do not depend on the load.
"""

import functools
import json
import math
import time

import torch
from pytorch_optimizer import SOAP

import torch_vr
from benchmarks import training
from benchmarks.harness import RESULTS, fashion_mnist, run_sections, write_table
from torch_vr.comparison._muon import MuonWithAdam

DECAY, SAMPLES = 1e-3, 60_000
PASSES = {"mlp": 4, "cnn": 2}
# SGD's long run, and the share of its time that every method gets.
LONG_RUN = {"mlp": (18, 0.5), "cnn": (2, 1.0)}
CLOCK = RESULTS / "deep-clock.json"
SGD = "SGD, momentum 0.9"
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


def saga(**options):
    return lambda problem, lr: torch_vr.SAGA(
        problem.model.parameters(), problem, lr, weight_decay=DECAY, **options
    )


# Each method, and for each of its batch sizes the step size from which its search starts.
METHODS = {
    SGD: (from_torch(torch.optim.SGD, momentum=0.9), {64: 0.04, 256: 0.08}),
    "Adam": (from_torch(torch.optim.Adam, fused=True), {64: 0.004, 256: 0.008}),
    "Muon": (with_penalty_in_gradient(MuonWithAdam), {256: 0.01}),
    "SOAP": (with_penalty_in_gradient(SOAP), {256: 0.01}),
    "Table alone": (saga(fixed_inputs=True, coefficient="auto"), {256: 0.4}),
    "Preconditioner alone, untuned": (saga(precondition=True, coefficient=0), {256: "auto"}),
    "Both, untuned": (saga(precondition=True, coefficient="auto"), {256: "auto"}),
}


def start(network, name, batch_size, lr, seed=0):
    problem = training.make_problem(getattr(training, network), data(), seed, batch_size)
    optimizer = METHODS[name][0](problem, lr)
    return problem, optimizer, training.stepper(optimizer, problem)


def clock():
    """Time building and the first passes, in which the methods take turns."""
    seconds, rounds, steps = {}, 8, 30
    for network in PASSES:
        runs, spent = {}, {}
        start(network, "Both, untuned", 256, "auto")[2](3)  # torch's imports on first use
        for name, (_, rates) in METHODS.items():
            for size, lr in rates.items():
                began = time.perf_counter()
                runs[name, size] = start(network, name, size, lr if lr == "auto" else lr / 4)[2]
                spent[name, size] = time.perf_counter() - began
        for _ in range(rounds):
            for key, take in runs.items():
                began = time.perf_counter()
                take(steps)
                spent[key] += time.perf_counter() - began
        seconds[network] = {f"{n} {size}": t / rounds / steps for (n, size), t in spent.items()}
    CLOCK.write_text(json.dumps(seconds, indent=1) + "\n")


@functools.cache
def run(network, name, batch_size, steps, lr, seed):
    problem, optimizer, take = start(network, name, batch_size, lr, seed)
    tuned = lr != "auto"
    take(steps, torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps) if tuned else None)
    value, (images, labels) = training.objective(problem, DECAY), data("t10k")
    accuracy = (problem.model(images).argmax(1) == labels).float().mean().item()
    print(network, name, batch_size, steps, lr, seed, f"{value:.4f} {accuracy:.4f}", flush=True)
    return value if math.isfinite(value) else math.inf, accuracy


def steps_in(passes):
    return lambda name, size: passes * math.ceil(SAMPLES / size)


def best_setting(network, name, steps_for, tuning_steps):
    """Return the best batch size, its steps, and the step size that is best in ``tuning_steps``."""

    def setting(size, lr):
        steps = tuning_steps(name, size)
        if lr != "auto":
            lr = training.tuned(lambda lr: run(network, name, size, steps, lr, 0)[0], lr)
        return size, steps_for(name, size), lr

    settings = [setting(*pair) for pair in METHODS[name][1].items()]
    return min(settings, key=lambda setting: run(network, name, *setting, 0)[0])


def compare(network):
    seconds, (long_passes, share) = json.loads(CLOCK.read_text())[network], LONG_RUN[network]

    def row(label, name, steps_for):
        tuning_steps = steps_in(PASSES[network]) if label == "time" else steps_for
        size, steps, lr = best_setting(network, name, steps_for, tuning_steps)
        value, accuracy = run(network, name, size, steps, lr, 0)
        taken = [f"{steps * size / SAMPLES:.1f}", f"{steps * seconds[f'{name} {size}']:.1f}"]
        return [label, name, size, lr, *taken, f"{value:.4f}", f"{accuracy:.1%}"]

    def steps_in_time(name, size):
        return round(budget / seconds[f"{name} {size}"])

    size, steps, _ = best_setting(network, SGD, *[steps_in(long_passes)] * 2)
    budget = share * steps * seconds[f"{SGD} {size}"]
    rows = [row("", SGD, steps_in(long_passes))] * (long_passes != PASSES[network])
    rows += [row("", "Both, untuned", steps_in(PASSES[network] * 5 // 2))]
    rows += [row("passes", name, steps_in(PASSES[network])) for name in METHODS]
    rows += [row("time", name, steps_in_time) for name in METHODS]
    header = ["Equal", "Method", "Batch", "Step size", "Passes", "Seconds", "Objective"]
    write_table(f"deep-{network}", [*header, "Test accuracy"], rows)


def mlp():
    compare("mlp")


def cnn():
    compare("cnn")


def main():
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # decaying weights of dead units would slow some runs down
    run_sections(clock, mlp, cnn)


if __name__ == "__main__":
    main()
