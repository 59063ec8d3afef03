"""Turns the caller's list of optimizers into each one's arguments, step size and schedule."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch.optim import Optimizer

from torch_vr._core.checks import check_choice, check_number
from torch_vr.comparison._spelling import optimizer_class, parse
from torch_vr.geometry import Entropy, Euclidean, PNorm
from torch_vr.optim import (
    OUTPUT_RULES,
    AcceleratedGradient,
    ExpertsOptimizer,
    MirrorDescent,
    VarianceReduced,
    WhitenedAdam,
)
from torch_vr.prox import Projection, Simplex

Choice = str | type[Optimizer] | tuple[str | type[Optimizer], Mapping[str, Any]]

_SCHEDULES = ("constant", "cosine", "InverseSqrt", "InverseTime", "StronglyConvex")
_DECOUPLED, _ADAMW_DECAY = (torch.optim.AdamW, torch.optim.Muon, WhitenedAdam), 0.01
# One iteration per step, so that the run can stop at its budget.
_LBFGS_OPTIONS = {
    "lr": 1.0,
    "max_iter": 1,
    "max_eval": 25,
    "line_search_fn": "strong_wolfe",
    "tolerance_grad": 0.0,
    "tolerance_change": 0.0,
}


@dataclasses.dataclass(frozen=True)
class Method:
    """An optimizer as it is run.

    Attributes:
        options: The constructor's arguments, apart from ``lr``.
        lr: A number, "auto" or "search".
        schedule: A schedule's name, or a function from the optimizer to a scheduler.
        full_batch: Whether each step takes the exact gradient.
        output: The rule of the `OutputRule` at whose point the run is measured.
        added_decay: Weight decay that the loop adds to ``.grad``. Unlike the optimizers' own
            ``weight_decay`` arguments, this means the same for all of them.
        has_own_decay, has_own_schedule: Whether the caller has set these for this optimizer.
    """

    kind: type[Optimizer]
    options: dict[str, Any]
    lr: float | str
    schedule: str | Callable[[Optimizer], Any]
    full_batch: bool
    output: str | None
    added_decay: float
    has_own_decay: bool
    has_own_schedule: bool

    @property
    def entropic(self) -> bool:
        """Whether its updates are multiplicative, so that a weight of zero stays zero."""
        geometry = self.options.get("geometry")
        return issubclass(self.kind, ExpertsOptimizer) or isinstance(geometry, Entropy)

    def accepts(self, argument: str) -> bool:
        """Whether the constructor has that argument."""
        return argument in inspect.signature(self.kind).parameters


def default_choices(prox: Any, is_network: bool = False) -> list[str]:
    """The optimizers of a comparison that names none. Only some of them take a prox."""
    if prox is not None:
        return ["SGD", "SVRG", "LooplessSVRG", "SAGA"]
    for_networks = ["AdamW", "Muon", "WhitenedAdam"] if is_network else []
    return [*for_networks, "SGD", "Adam", "SVRG", "LooplessSVRG", "SAGA", "PreconditionedSAGA"]


def for_held_out(method: Method, steps: int | None) -> Method:
    """The method as it is used on a network, if the run has this many ``steps``."""
    options, schedule = dict(method.options), method.schedule
    if method.kind in _DECOUPLED and not method.has_own_decay:
        options["weight_decay"] = _ADAMW_DECAY
    if method.kind is WhitenedAdam and steps and not method.has_own_schedule:
        options, schedule = {"total_steps": steps} | options, "constant"  # it decays by itself
    return dataclasses.replace(method, options=options, schedule=schedule)


def resolve_methods(
    choices: Iterable[Choice] | Mapping[str, Choice], weight_decay: float, prox: Any, convex: bool
) -> dict[str, Method]:
    """Label and check every choice, so that a typo is reported before any run starts."""
    if isinstance(choices, str) or not isinstance(choices, Iterable):
        raise TypeError(f"optimizers must be a list or a dict, got {choices!r}")
    labelled = choices.items() if isinstance(choices, Mapping) else ((None, c) for c in choices)
    methods = {}
    for given, choice in labelled:
        kind, options, label = _unpack(choice)
        label = label if given is None else str(given)
        if label in methods:
            raise ValueError(f"two optimizers are called {label!r}: label them with a dict's keys")
        try:
            methods[label] = _method(kind, options, weight_decay, prox, convex)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{label}: {error}") from error
    if not methods:
        raise ValueError("optimizers is empty")
    return methods


def _unpack(choice: Any) -> tuple[type[Optimizer], dict[str, Any], str]:
    is_pair = isinstance(choice, tuple) and len(choice) == 2 and isinstance(choice[1], Mapping)
    head, extra = choice if is_pair else (choice, {})
    if isinstance(head, str):
        kind, options = parse(head)
        return kind, options | dict(extra), head
    if not (isinstance(head, type) and issubclass(head, Optimizer)):
        raise TypeError(
            "an optimizer is given by its name or class, alone or in a pair with a dict of "
            f"options, got {choice!r}"
        )
    return head, dict(extra), "torch.SGD" if head is torch.optim.SGD else head.__name__


def _method(
    kind: type[Optimizer], options: dict[str, Any], weight_decay: float, prox: Any, convex: bool
) -> Method:
    signature, own = inspect.signature(kind), ("weight_decay" in options, "schedule" in options)
    reduced = issubclass(kind, VarianceReduced)
    needs_exact = issubclass(kind, AcceleratedGradient | torch.optim.LBFGS)
    if issubclass(kind, torch.optim.LBFGS):
        options = _LBFGS_OPTIONS | options
    if isinstance(options.get("base"), str):
        options["base"] = optimizer_class(options["base"])
    if WhitenedAdam in (kind, options.get("base")):
        options.setdefault("lr", 1.0)  # a factor on a step size that it chooses by itself
    full_batch = bool(options.pop("full_batch", needs_exact))
    if full_batch and reduced:
        raise ValueError("full_batch leaves no variance to reduce: use SGD with it")
    # A base such as Adam has no automatic step either, so its step size is searched for.
    automatic = getattr(signature.parameters.get("lr"), "default", None) == "auto"
    lr = options.pop("lr", "auto" if automatic and not options.get("base") else "search")
    if isinstance(lr, str):
        check_choice("lr, if no number,", lr, ("auto", "search") if automatic else ("search",))
    else:
        lr = check_number("lr", lr, above=0)
    settles = full_batch or (convex and not options.get("base") if reduced else lr == "auto")
    settles |= lr == "auto" and bool(options.get("precondition"))  # its step decays by itself
    schedule = options.pop("schedule", "constant" if settles else "cosine")
    if not callable(schedule):
        check_choice("schedule", schedule, _SCHEDULES)
    if schedule == "StronglyConvex":
        lr = 1 / check_number("weight_decay, the schedule's μ,", weight_decay, above=0)
    if (output := options.pop("output", None)) is not None:
        check_choice("output", output, OUTPUT_RULES)
    added_decay = 0.0 if reduced or "weight_decay" in options else weight_decay
    if "weight_decay" in signature.parameters:
        options.setdefault("weight_decay", weight_decay if reduced else 0.0)
    options = _prox_options(kind, options, prox) | options
    signature.bind_partial(**options)
    return Method(kind, options, lr, schedule, full_batch, output, added_decay, *own)


def _prox_options(kind: type[Optimizer], options: dict[str, Any], prox: Any) -> dict[str, Any]:
    """The arguments that make this optimizer respect the objective's penalty or set."""
    if "prox" in options:
        raise ValueError("prox is part of the objective: give it to the comparison as a whole")
    on_simplex = isinstance(prox, Simplex) and prox.total == 1
    if issubclass(kind, ExpertsOptimizer):
        if not on_simplex:
            raise ValueError(
                "its parameters are distributions, so it needs torch_vr.compare with "
                "prox=torch_vr.prox.Simplex()"
            )
        return {"dim": prox.dim}
    if options.get("base") is MirrorDescent or issubclass(kind, MirrorDescent):
        if prox is None:
            return {"geometry": PNorm(1.5)}
        if on_simplex:
            return {"geometry": Entropy(prox.dim)}
        if not isinstance(prox, Projection):
            raise ValueError("mirror descent takes a set, but no penalty")
        return {"geometry": Euclidean(prox)}
    if prox is not None and options.get("precondition"):
        raise ValueError(f"precondition=True has no proximal step for {prox!r}")
    if prox is not None and "prox" not in inspect.signature(kind).parameters:
        raise ValueError(
            f"it has no proximal step for {prox!r}: use torch_vr's SGD or a variance-reduced method"
        )
    return {} if prox is None else {"prox": prox}
