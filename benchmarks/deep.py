"""Networks on Fashion-MNIST: objective and accuracy at equal gradients and at equal time.

``clock`` times each method's iterations and snapshots, and needs the machine to itself. ``mlp`` and
``cnn`` turn those times into numbers of steps, so their results do not depend on the load.
"""

import functools
import json
import math
import statistics

import torch

import torch_vr
from benchmarks import training
from benchmarks.harness import RESULTS, fashion_mnist, median_seconds, run_sections, write_table

DECAY = 1e-3
PASSES = {"mlp": 18, "cnn": 5}
CLOCK = RESULTS / "deep-clock.json"


def from_torch(method, **options):
    return lambda problem, lr: method(problem.model.parameters(), lr, **options)


def ours(method, **options):
    return lambda problem, lr: method(
        problem.model.parameters(), problem, lr, weight_decay=DECAY, **options
    )


# Each method, with the step size from which its search starts.
METHODS = {
    "SGD, momentum 0.9": (from_torch(torch.optim.SGD, momentum=0.9, weight_decay=DECAY), 0.04),
    # AdamW's own decay would minimise another objective; with the penalty in its loss it is Adam.
    "AdamW": (from_torch(torch.optim.Adam, weight_decay=DECAY, fused=True), 0.004),
    "SAGA": (ours(torch_vr.SAGA, fixed_inputs=True), 0.2),
    "SVRG": (ours(torch_vr.SVRG), 0.2),
}


def clock():
    data, seconds = fashion_mnist(), {}
    for network in PASSES:
        calls = {}
        for name, (make, lr) in METHODS.items():
            problem = training.make_problem(getattr(training, network), data)
            take = training.stepper(make(problem, lr / 4), problem)
            take(len(problem.loader) if name == "SAGA" else 1)  # past the plain first pass
            calls[name] = functools.partial(take, 50)
        seconds[network] = {name: t / 50 for name, t in median_seconds(calls, 11).items()}
        snapshot = median_seconds({"": problem.full_gradient}, 3)[""]
        seconds[network]["SVRG"] += snapshot / len(problem.loader)
    CLOCK.write_text(json.dumps(seconds, indent=1) + "\n")


def compare(network):
    train, test = fashion_mnist(), fashion_mnist("t10k")
    seconds = json.loads(CLOCK.read_text())[network]
    plain_steps = PASSES[network] * math.ceil(len(train[0]) / 64)

    @functools.cache
    def run(name, steps, lr, seed):
        problem = training.make_problem(getattr(training, network), train, seed)
        optimizer = METHODS[name][0](problem, lr)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        training.stepper(optimizer, problem)(steps, schedule)
        value = training.objective(problem, DECAY)
        accuracy = (problem.model(test[0]).argmax(1) == test[1]).float().mean().item()
        print(network, name, steps, lr, seed, f"{value:.4f} {accuracy:.4f}", flush=True)
        return value if math.isfinite(value) else math.inf, accuracy

    def tuned(name, steps, start):
        return training.tuned(lambda lr: run(name, steps, lr, 0)[0], start)

    rows = {"gradients": [], "time": []}
    for name, (_, start) in METHODS.items():
        equal_gradients = plain_steps // (3 if name == "SVRG" else 1)
        equal_time = round(plain_steps * seconds["SGD, momentum 0.9"] / seconds[name])
        lr = tuned(name, equal_gradients, start)
        for budget, steps in [("gradients", equal_gradients), ("time", equal_time)]:
            values, accuracies = zip(
                *(run(name, steps, lr, seed) for seed in range(3)), strict=True
            )
            spread = f"{statistics.mean(values):.4f} ± {statistics.stdev(values):.4f}"
            rows[budget].append(
                [budget, name, steps, lr, spread, f"{statistics.mean(accuracies):.2%}"]
            )
    header = ["Equal", "Method", "Steps", "Step size", "Training objective", "Test accuracy"]
    write_table(f"deep-{network}", header, rows["gradients"] + rows["time"])


def mlp():
    compare("mlp")


def cnn():
    compare("cnn")


def main():
    torch.set_flush_denormal(True)  # decaying weights of dead units would slow some runs down
    run_sections(clock, mlp, cnn)


if __name__ == "__main__":
    main()
