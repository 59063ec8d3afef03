"""Colonel Blotto: 14 soldiers against 11 on three fields, each won by the side that sends more.

Draws the equilibrium, and each method's progress towards it, in colonel_blotto.png. Needs
matplotlib.
"""

import itertools
import warnings

import torch
from matplotlib.figure import Figure

from torch_vr import ConvergenceWarning, games

METHODS = [
    "interior_point",
    "primal_dual",
    "hedge",
    "subgradient",
    "stochastic_l1",
    "stochastic_l2",
]
STEPS = [3, 10, 30, 100, 300, 1000]


def plans(soldiers, fields=3):
    every = itertools.product(range(soldiers + 1), repeat=fields)
    return torch.tensor([plan for plan in every if sum(plan) == soldiers])


def gap_after(A, method, steps):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # these runs are cut short on purpose
        return float(games.solve(A, method=method, tol=1e-9, max_iter=steps).gap)


def draw(A, equilibrium, strong, weak):
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    mix, progress = figure.subplots(1, 2)
    for side, strategy, shift in ((strong, equilibrium.row, -0.2), (weak, equilibrium.column, 0.2)):
        chances = side[:, 0].bincount(strategy).tolist()
        mix.bar(
            [sent + shift for sent in range(len(chances))],
            chances,
            0.4,
            label=f"{side[0].sum()} soldiers",
        )
    mix.set(xlabel="soldiers sent to one field", ylabel="probability", title="The equilibrium")
    mix.legend()
    for method in METHODS:
        progress.loglog(STEPS, [gap_after(A, method, steps) for steps in STEPS], ".-", label=method)
    progress.set(xlabel="steps", ylabel="gap", title="The methods, stopped at a gap of 1e-9")
    progress.legend(fontsize=8, loc=(0.32, 0.15))
    figure.savefig("colonel_blotto.png", dpi=90)


def main():
    torch.manual_seed(0)
    strong, weak = plans(14), plans(11)
    A = (strong[:, None] - weak).sign().sum(2)  # fields won less fields lost

    equilibrium = games.solve(A, tol=1e-9)
    print(f"{len(strong)} plans against {len(weak)}")
    print(f"the larger army leads by {equilibrium.value:.6f} fields, ± {equilibrium.gap:.0e}")
    draw(A, equilibrium, strong, weak)
    return A, equilibrium


if __name__ == "__main__":
    main()
