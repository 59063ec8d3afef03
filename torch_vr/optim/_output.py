"""Output rules: which average or iterate to take as a run's result."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_vr._core.checks import check_choice, check_count
from torch_vr._core.precision import sum_dtype
from torch_vr._core.random import draw_seed, host_generator
from torch_vr._core.state import check_fits, copy_like
from torch_vr.optim._checkpoint import Group, State, check_header, header
from torch_vr.optim._parameters import overwritten

_AVERAGES = ("uniform", "lr", "linear", "tail")
OUTPUT_RULES = (*_AVERAGES, "best", "drawn")


class OutputRule:
    """Keep an average of an optimizer's iterates, or select one, to use as the final weights.

    With noisy gradients, an average is often better than the last iterate, and most convergence
    theorems are about one. Let x₁, …, x_K be the parameters at the start of each step, where the
    gradients were computed. The rules are:

    - "uniform": their mean.
    - "lr": their mean, weighted by each step's learning rate.
    - "linear": their mean, with xₖ weighted by k.
    - "tail": the mean of all but the first ``skip``. Without ``skip``, the mean of the last half to
      three quarters of the run, whose length need not be known.
    - "best": the one with the lowest loss given to `observe`.
    - "drawn": one of them, drawn uniformly.

    It stores one extra copy of the parameters (two for "tail" without ``skip``). Means are summed
    in float64 if the device supports it. Until an iterate has been recorded, the output is the
    current parameters.

    Args:
        optimizer: Any ``torch.optim.Optimizer``.
        rule: One of the names above.
        skip: The number of initial steps to leave out. Not for "best".
        after_step: Use the parameters at the end of each step instead. Not for "best".
        generator: Seeds the "drawn" rule.

    Examples:
        >>> x = torch.zeros(1, requires_grad=True)
        >>> optimizer = torch_vr.SGD([x], lr=1.0)
        >>> average = torch_vr.OutputRule(optimizer, "uniform")
        >>> x.grad = -torch.ones(1)
        >>> for _ in range(5):
        ...     optimizer.step()
        >>> with average.applied():
        ...     x.item()
        2.0
        >>> x.item()
        5.0

    Reference:
        Polyak and Juditsky, "Acceleration of stochastic approximation by averaging", 1992.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        rule: Literal["uniform", "lr", "linear", "tail", "best", "drawn"] = "uniform",
        *,
        skip: int | None = None,
        after_step: bool = False,
        generator: torch.Generator | None = None,
    ) -> None:
        if not isinstance(optimizer, Optimizer):
            raise TypeError(f"optimizer must be a torch.optim.Optimizer, got {optimizer!r}")
        check_choice("rule", rule, OUTPUT_RULES)
        if rule == "best" and (skip is not None or after_step):
            raise ValueError("the rule 'best' follows observe(), so skip and after_step are unused")
        self._optimizer, self._rule, self._after_step = optimizer, rule, bool(after_step)
        self._skip = None if skip is None else check_count("skip", skip, at_least=0)
        self._progress: State = {
            "steps": 0,
            "seed": draw_seed(generator) if rule == "drawn" else 0,
            "next_draw": 1,
            "step_open": False,
        }
        self._records: list[State] = []
        self._applied = 0
        self._attach()

    def _attach(self) -> None:
        self._hooks = [
            self._optimizer.register_step_pre_hook(self._before),
            self._optimizer.register_step_post_hook(self._after),
        ]

    def remove(self) -> None:
        """Stop recording the optimizer's steps. The output stays available."""
        while self._hooks:
            self._hooks.pop().remove()

    def _fresh_record(self, param: Tensor) -> State:
        dtype = sum_dtype(param) if self._rule in _AVERAGES else param.dtype
        record = {"value": torch.zeros_like(param, dtype=dtype), "weight": 0.0}
        if self._rule == "tail" and self._skip is None:
            record |= {"older_value": torch.zeros_like(param, dtype=dtype), "older_weight": 0.0}
        if self._rule == "best":
            record["loss"] = param.new_full((), math.inf, dtype=sum_dtype(param).to_real())
        return record

    def _entries(self) -> list[tuple[Tensor, State, Group]]:
        """Each parameter with its record, updated for added groups and changes of device."""
        pairs = [(p, group) for group in self._optimizer.param_groups for p in group["params"]]
        self._records += [self._fresh_record(p) for p, _ in pairs[len(self._records) :]]
        entries = [(p, r, group) for (p, group), r in zip(pairs, self._records, strict=True)]
        for param, record, _ in entries:
            if record["value"].device != param.device:
                record |= copy_like(record, self._fresh_record(param), param.device)
        return entries

    def _before(self, *_: Any) -> None:
        if self._applied:
            raise RuntimeError("a step inside applied() would be undone: leave the block first")
        # If the previous step raised, the parameters did not move and are already recorded.
        if not self._after_step and not self._progress["step_open"]:
            self._record()
        self._progress["step_open"] = True

    def _after(self, *_: Any) -> None:
        self._progress["step_open"] = False
        if self._after_step:
            self._record()

    @torch.no_grad()
    def _record(self) -> None:
        step = self._progress["steps"] + 1
        count = step - (self._skip or 0)
        if count > 0 and self._rule in _AVERAGES:
            self._add(count)
        elif self._rule == "drawn" and count == self._progress["next_draw"]:
            for param, record, _ in self._entries():
                record["value"].copy_(param)
                record["weight"] = 1.0
            # Reservoir sampling: iterate k replaces the kept one with probability 1/k. This draws
            # the next k at which that happens.
            stream = host_generator(self._progress["seed"] + count)
            uniform = torch.rand((), generator=stream, dtype=torch.float64, device="cpu").item()
            self._progress["next_draw"] = math.floor(count / (1 - uniform)) + 1
        self._progress["steps"] = step

    def _add(self, count: int) -> None:
        entries = self._entries()
        if self._rule == "lr" and any(isinstance(group["lr"], str) for _, _, group in entries):
            raise ValueError("the rule 'lr' needs a number as the optimizer's lr, not 'auto'")
        for param, record, group in entries:
            if "older_value" in record and count.bit_count() == 1:
                record["older_value"].copy_(record["value"])
                record["value"].zero_()
                record.update(older_weight=record["weight"], weight=0.0)
            weight = float({"lr": group.get("lr"), "linear": count}.get(self._rule, 1))  # type: ignore[arg-type]
            record["value"].add_(param, alpha=weight)
            record["weight"] += weight

    @torch.no_grad()
    def observe(self, loss: Tensor | float) -> None:
        """For "best": keep the parameters as they are now, if ``loss`` is the lowest so far.

        Call it before the step, with a loss that can be compared between steps: the whole
        objective, or a validation loss. It does not synchronise with the device.
        """
        if self._rule != "best":
            raise ValueError(f"observe() belongs to the rule 'best', not to {self._rule!r}")
        if isinstance(loss, Tensor) and loss.numel() != 1:
            raise ValueError(f"loss must be one number, got shape {tuple(loss.shape)}")
        for param, record, _ in self._entries():
            lowest = record["loss"]
            seen = torch.as_tensor(loss, dtype=lowest.dtype, device=lowest.device).reshape(())
            better = seen < lowest
            # The first point is kept even at a loss of ∞ or NaN, so that there always is one.
            kept = record["value"] if record["weight"] else param
            record.update(
                value=torch.where(better, param, kept),
                loss=torch.where(better, seen, lowest),
                weight=1.0,
            )

    def values(self) -> list[Tensor]:
        """Return the output as new tensors, in the order and dtypes of the parameters."""
        entries = self._entries()
        if self._rule == "best" and not any(record["weight"] for _, record, _ in entries):
            raise RuntimeError("the rule 'best' has seen no loss: call observe(loss) before a step")
        outputs = []
        for param, record, _ in entries:
            weight = record["weight"] + record.get("older_weight", 0)
            total = record["value"] + record.get("older_value", 0)
            outputs.append((total / weight).to(param.dtype) if weight else param.detach().clone())
        return outputs

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """Load the output into the parameters for a ``with`` block, and always restore them."""
        with overwritten([param for param, _, _ in self._entries()], self.values()):
            self._applied += 1
            try:
                yield
            finally:
                self._applied -= 1

    def _settings(self) -> State:
        return {"rule": self._rule, "skip": self._skip, "after_step": self._after_step}

    def state_dict(self) -> dict[str, Any]:
        """Return all state as tensors and plain values, with the format's version."""
        records = [dict(record) for _, record, _ in self._entries()]
        return header("OutputRule") | self._settings() | self._progress | {"records": records}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a checkpoint. If it does not match, raise an error and change nothing."""
        check_header(state_dict, "OutputRule")
        check_fits(state_dict, self.state_dict())
        for name, setting in self._settings().items():
            if state_dict[name] != setting:
                raise ValueError(
                    f"the checkpoint has {name}={state_dict[name]!r}, this OutputRule {setting!r}"
                )
        if len(state_dict["records"]) != len(self._records):
            raise ValueError(
                f"the checkpoint has {len(state_dict['records'])} parameters, "
                f"the optimizer {len(self._records)}"
            )
        self._records = [
            copy_like(saved, live, live["value"].device)
            for saved, live in zip(state_dict["records"], self._records, strict=True)
        ]
        self._progress = {name: state_dict[name] for name in self._progress}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_hooks": bool(self._hooks), "_applied": 0}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A copied optimizer has no hooks.
        vars(self).update(state, _hooks=[])
        if state["_hooks"]:
            self._attach()
