"""The table of optimizers that drives the conformance suite: a new one is one more row."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

import torch_vr
from torch_vr import geometry, prox


@dataclass(frozen=True)
class Entry:
    """``make(params, problem, lr=...)`` builds the optimizer.

    The suite's problem is least squares over one row of weights that starts on the simplex and
    has its optimum inside it, with gradients in [-1, 1]. Optimizers with a ``loss`` method get
    batches; the others get the full gradient, through a closure.
    """

    name: str
    make: Callable
    lr: float = 0.5
    reaches: float = 1e-5  # the distance from the optimum after 300 steps


def on_problem(method, **options):
    return lambda params, problem, lr: method(params, problem, lr, **options)


def on_gradient(method, **options):
    return lambda params, problem, lr: method(params, lr, **options)


ENTRIES = [
    Entry("SGD", on_gradient(torch_vr.SGD)),
    Entry("SGD-nesterov", on_gradient(torch_vr.SGD, momentum=0.5, nesterov=True)),
    Entry("SGD-projected", on_gradient(torch_vr.SGD, prox=prox.Simplex())),
    Entry("AcceleratedGradient", on_gradient(torch_vr.AcceleratedGradient), lr=2.0),
    Entry("FISTA", on_gradient(torch_vr.AcceleratedGradient, prox=prox.Simplex(), restart=True)),
    Entry("CD-cyclic", on_gradient(torch_vr.CoordinateDescent, prox=prox.Box(0, 1)), lr=2.0),
    Entry("CD-shuffled", on_gradient(torch_vr.CoordinateDescent, order="shuffled", blocks=2)),
    Entry("CD-greedy", on_gradient(torch_vr.CoordinateDescent, order="greedy"), lr=2.0),
    Entry(
        "CD-importance",
        on_gradient(torch_vr.CoordinateDescent, order="importance", lipschitz=0.25),
    ),
    Entry("MirrorDescent", on_gradient(torch_vr.MirrorDescent), lr=3.0),
    Entry("MirrorDescent-p", on_gradient(torch_vr.MirrorDescent, geometry=geometry.PNorm(1.5))),
    Entry("Hedge", on_gradient(torch_vr.Hedge), lr=3.0),
    # Its rate cannot exceed ½, a sixth of what Hedge takes here.
    Entry("MultiplicativeWeights", on_gradient(torch_vr.MultiplicativeWeights), reaches=2e-3),
    # Its steps keep their length near the optimum, so only the schedule makes it settle.
    Entry("WhitenedAdam", on_gradient(torch_vr.WhitenedAdam, total_steps=300), 1.0, reaches=1e-3),
    Entry("SVRG", on_problem(torch_vr.SVRG)),
    Entry("SVRG-mean", on_problem(torch_vr.SVRG, form="mean"), lr=1.0),
    Entry("SVRG-doubling", on_problem(torch_vr.SVRG, form="doubling"), reaches=1e-3),
    Entry("SVRG-momentum", on_problem(torch_vr.SVRG, momentum=0.5)),
    Entry("SVRG-mirror", on_problem(torch_vr.SVRG, base=torch_vr.MirrorDescent), lr=3.0),
    Entry("LooplessSVRG", on_problem(torch_vr.LooplessSVRG)),
    Entry("SAGA", on_problem(torch_vr.SAGA)),
    Entry("SAGA-projected", on_problem(torch_vr.SAGA, prox=prox.Simplex())),
    Entry("SAGA-AdamW", on_problem(torch_vr.SAGA, base=torch.optim.AdamW), lr=0.01, reaches=1e-3),
    Entry(
        "SAGA-WhitenedAdam",
        on_problem(torch_vr.SAGA, base=torch_vr.WhitenedAdam, total_steps=300),
        lr=1.0,
        reaches=2e-3,
    ),
    Entry(
        "SAGA-preconditioned",
        on_problem(torch_vr.SAGA, precondition=True, coefficient="auto"),
        lr=0.2,
    ),
    Entry("SAG", on_problem(torch_vr.SAG)),
    Entry("SARAH", on_problem(torch_vr.SARAH)),
    Entry("PAGE", on_problem(torch_vr.PAGE)),
    Entry("Katyusha", on_problem(torch_vr.Katyusha, strong_convexity=0.1), lr=1.0),
]

SNAPSHOT_METHODS = [torch_vr.SVRG, torch_vr.LooplessSVRG]
UNBIASED_METHODS = [*SNAPSHOT_METHODS, torch_vr.SAGA]
METHODS = [*UNBIASED_METHODS, torch_vr.SAG, torch_vr.SARAH, torch_vr.PAGE, torch_vr.Katyusha]
