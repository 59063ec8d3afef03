"""`WhitenedAdam`."""

import collections
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT

from torch_vr._core.checks import check_choice, check_count, check_number
from torch_vr._core.precision import full_precision
from torch_vr._core.torch_internals import never_compiled
from torch_vr.optim._base import BaseOptimizer
from torch_vr.optim._checkpoint import Checkpoint, Group, State
from torch_vr.optim._rates import RATE_CHECK_STEP, warn_of_absolute_rates
from torch_vr.optim._whitened import length, schedule, tensors
from torch_vr.optim._whitened.update import Entry, Factors, fits, new_state, refitted, take_step

# The whitening is refreshed whenever the steps have grown by this share, and at least this often.
REFRESH_SHARE, REFRESH_EVERY = 0.4, 30


class Choice(NamedTuple):
    """What `WhitenedAdam` has chosen for one tensor; see `WhitenedAdam.choices`."""

    name: str
    shape: tuple[int, ...]
    pretrained: bool
    whitened: bool
    step_size: float


class WhitenedAdam(BaseOptimizer):
    """Adam with whitened updates, and with no learning rate to tune.

    It needs only ``.grad``, so it goes wherever ``torch.optim.AdamW`` does. A step is

        x ← (1 − s·weight_decay)·x − s·whiten(u),   s = lr × schedule × the tensor's step size.

    - u is Adam's direction, with Nesterov's momentum.
    - For a matrix or a convolution kernel, *whiten* shrinks u along the few directions in which
      the gradient varies most, and then restores its norm. The other directions move faster.
    - A tensor's step size is a share of the size of its entries. If they look trained and not
      random, the share is far smaller, so that fine-tuning keeps what the model knows.
    - The schedule warms up, and then falls linearly to zero at ``total_steps``, or else as 1/√t.
      Under a scheduler of your own only the warm-up remains.

    Every argument but ``params`` can also be set in a parameter group.

    Args:
        params: Parameters, named parameters or parameter groups.
        lr: A factor on the step size. It is not Adam's learning rate, and should be near 1.
        weight_decay: As in ``AdamW``.
        decoupled_weight_decay: If False, weight_decay·x is added to the gradient, as in ``Adam``.
        total_steps: How many times `step` will be called. Results are better with it.
        pretrained: Whether the weights are trained ones. By default each tensor is examined.
        step_size: The peak step size in Adam's units, in place of the one chosen for each tensor.
        whiten: If False, nothing is whitened.
        betas: The decay rates of the running means of the gradient and of its square.
        eps: Added to the root of the latter.
        maximize: Ascend instead of descending.

    Examples:
        >>> model = torch.nn.Linear(3, 2)
        >>> optimizer = torch_vr.WhitenedAdam(model.parameters(), total_steps=200)
        >>> x = torch.randn(64, 3)
        >>> for _ in range(200):
        ...     optimizer.zero_grad()
        ...     loss = torch.nn.functional.mse_loss(model(x), x[:, :2] + 5)
        ...     loss.backward()
        ...     optimizer.step()
        >>> loss.item() < 1e-4
        True

    Reference:
        The whitening is a low-rank form of Shampoo's: Gupta, Koren and Singer, "Shampoo:
        Preconditioned stochastic tensor optimization", 2018.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        weight_decay: float = 0,
        decoupled_weight_decay: bool = True,
        total_steps: int | None = None,
        pretrained: bool | None = None,
        step_size: float | None = None,
        whiten: bool = True,
        betas: tuple[float, float] = (0.9, 0.95),
        eps: float = 1e-8,
        maximize: bool = False,
    ) -> None:
        defaults = {
            "lr": lr,
            "weight_decay": weight_decay,
            "decoupled_weight_decay": decoupled_weight_decay,
            "total_steps": total_steps,
            "pretrained": pretrained,
            "step_size": step_size,
            "whiten": whiten,
            "betas": betas,
            "eps": eps,
            "maximize": maximize,
        }
        self._factors: Factors = {}
        super().__init__(
            params, defaults | schedule.START, {"steps": 0, "last_refresh": 0, "next_refresh": 0}
        )
        self._has_warned = warn_of_absolute_rates(self.param_groups)

    def choices(self) -> list[Choice]:
        """Return what has been chosen for each trainable tensor, in the order of the groups.

        Each `Choice` has the tensor's ``name`` and ``shape``, whether it counts as ``pretrained``,
        whether it is ``whitened``, and its ``step_size`` before ``lr`` and the schedule multiply
        it. The name is the tensor's number, unless the optimizer got ``model.named_parameters()``.
        A tensor is examined at its first step, so until then this is a forecast.
        """
        entries = [
            Entry(param, dict(self.state[param] or self._init_state(param, group)), group)
            for group in self.param_groups
            for param in group["params"]
        ]
        names = [n for g in self.param_groups for n in g.get("param_names", ())]
        named = zip(names or map(str, range(len(entries))), entries, strict=True)
        live = [(name, e) for name, e in named if e.param.requires_grad and e.state]
        self._examine([entry for _, entry in live if not entry.state["step"]])
        return [
            Choice(name, tuple(e.param.shape), e.is_pretrained, e.is_whitened, e.step_size)
            for name, e in live
        ]

    def add_param_group(self, param_group: Group) -> None:
        """Add a parameter group. If it is invalid, raise an error and change nothing."""
        super().add_param_group(param_group)
        if self._shared["steps"]:
            self._has_warned = self._has_warned or warn_of_absolute_rates(self.param_groups)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        check_number("eps", group["eps"], above=0)
        if not isinstance(group["betas"], tuple | list) or len(group["betas"]) != 2:
            raise TypeError(f"betas must be a pair of numbers, got {group['betas']!r}")
        for beta in group["betas"]:
            check_number("betas", beta, at_least=0, below=1)
        if group["total_steps"] is not None:
            check_count("total_steps", group["total_steps"])
        if group["step_size"] is not None:
            check_number("step_size", group["step_size"], at_least=0)
        check_choice("pretrained", group["pretrained"], (None, True, False))

    def _init_state(self, param: Tensor, group: Group) -> State:
        if not param.requires_grad or is_lazy(param):
            return {}
        return new_state(param)

    def _import(self, saved: Checkpoint) -> None:
        for group in saved.groups:
            for param in group["params"]:  # it may have been frozen, or wider, when it was saved
                new = self._init_state(param, group)
                saved.states[param] = saved.states[param] or new
                if "remainder" in new:
                    saved.states[param].setdefault("remainder", new["remainder"])
        super()._import(saved)
        self._factors = {}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_factors": {}}

    @never_compiled
    def _step(self) -> None:
        entries = [
            Entry(param, self._state_of(param), group)
            for group in self.param_groups
            for param in group["params"]
            if param.grad is not None and param.numel()
        ]
        if not entries:
            return
        shared = self._shared
        shared["steps"] = steps = shared["steps"] + 1
        schedule.advance(self.param_groups, steps)
        if steps == RATE_CHECK_STEP and not self._has_warned:
            self._has_warned = warn_of_absolute_rates(self.param_groups)
        self._examine([entry for entry in entries if not entry.state["step"]])
        youngest = 1 + min(entry.state["step"] for entry in entries)
        if youngest == 1 or steps >= shared["next_refresh"]:
            period = min(int(REFRESH_SHARE * youngest), REFRESH_EVERY)
            shared.update(last_refresh=steps, next_refresh=steps + period)

        cohorts = collections.defaultdict[Any, list[Entry]](list)
        for entry in entries:
            param, state, group = entry
            # A tensor that had no gradient at the last refresh makes up for it now.
            is_due = state["last_refresh"] < shared["last_refresh"]
            state.update(step=state["step"] + 1, last_refresh=shared["last_refresh"])
            kind = param.device, param.dtype, getattr(param, "device_mesh", None)
            cohorts[is_due, *kind, *map(float, group["betas"]), group["eps"]].append(entry)
        known, self._factors = self._factors, {}
        for (is_due, device, *_), cohort in cohorts.items():
            with full_precision(device):
                if is_due:
                    _follow_growth(cohort)
                self._factors |= take_step(cohort, is_due, known)

    def _state_of(self, param: Tensor) -> State:
        """Return a parameter's state, remade if it was unfrozen, resized, moved or cast.

        Adam's fused kernel relies on these checks, and makes none of its own.
        """
        if param.grad is not None and param.grad.shape != param.shape:
            raise RuntimeError(
                f"a parameter has shape {tuple(param.shape)} and its gradient "
                f"{tuple(param.grad.shape)}: after resizing it, compute the gradient again"
            )
        if not fits(state := self.state[param], param):
            self.state[param] = state = refitted(state, param)
        return state

    def _examine(self, entries: list[Entry]) -> None:
        """Note the tensors' sizes, and whether they look trained.

        This waits for their first step, since weights are often loaded, or copied from another
        rank, after the optimizer is built.
        """
        if params := [entry.param for entry in entries]:
            everything = [p for g in self.param_groups for p in g["params"] if not is_lazy(p)]
            found = zip(tensors.sizes(params), length.look_trained(params, everything), strict=True)
            for entry, (size, trained) in zip(entries, found, strict=True):
                entry.state.update(size=length.floored(size, entry.param), looks_trained=trained)


def _follow_growth(entries: list[Entry]) -> None:
    """Note how far each tensor has outgrown its first size.

    Noise alone also makes a tensor grow, and longer steps add to that. So growth counts for less as
    the run goes on, which keeps it from feeding on itself.
    """
    for (_, state, _), size in zip(entries, tensors.sizes([e.param for e in entries]), strict=True):
        state["growth"] = max(0.0, size - state["size"]) * schedule.inverse_root(state["step"])
