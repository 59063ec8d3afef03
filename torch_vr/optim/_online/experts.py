"""Hedge and multiplicative weights: online learning from the losses of experts."""

import math
from typing import Literal

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_vr._core.checks import check_number
from torch_vr._core.precision import sum_dtype, widened
from torch_vr._core.random import pick
from torch_vr.geometry import Entropy
from torch_vr.optim._checkpoint import Group, State
from torch_vr.optim._online.dual import DualOptimizer
from torch_vr.optim._updates.chain import descent_gradient, with_gradients


def draw_index(weights: Tensor, generator: torch.Generator | None) -> Tensor:
    """Sample an index along the last axis of each slice, in proportion to its weight."""
    source = "cpu" if generator is None else generator.device
    edges = weights.detach().to(sum_dtype(weights)).cumsum(-1)
    uniform = torch.rand(
        (*edges.shape[:-1], 1), generator=generator, device=source, dtype=edges.dtype
    ).to(edges.device)
    return pick(edges.contiguous(), 1 - uniform)[..., 0]


class ExpertsOptimizer(DualOptimizer):
    """Regret tracking, validation and sampling for expert methods. Subclasses add `_reweigh`."""

    _largest_loss: float
    _loss_rule: str

    def _reweigh(self, state: State, losses: Tensor, group: Group) -> Tensor:
        """Return the new log-weights, possibly in place. The regrets are already updated."""
        raise NotImplementedError

    def _geometry(self, group: Group) -> Entropy:
        return Entropy(group["dim"])

    def _widened(self, param: Tensor) -> Tensor:
        # Log-weights are sums over all rounds. In float32, small losses would be rounded away once
        # the sums are large.
        return widened(param.detach()).to(sum_dtype(param))

    def _check_group(self, group: Group) -> None:
        if group["dim"] is None or any(param.ndim == 0 for param in group["params"]):
            raise ValueError("the weights need an axis of experts, and dim must name it")
        self._check_start(group)

    def _init_state(self, param: Tensor, group: Group) -> State:
        state = super()._init_state(param, group)
        return state | {
            "regrets": torch.zeros_like(state["dual"]),
            "skipped": torch.zeros((), dtype=torch.int64, device=param.device),
        }

    def _checked_losses(self, param: Tensor, group: Group) -> Tensor:
        losses = widened(descent_gradient(param, group).to_dense())
        limit = min(self._largest_loss, torch.finfo(losses.dtype).max)
        lowest, highest = torch.aminmax(losses)
        if param.is_cpu:
            if not -limit <= float(lowest) <= float(highest) <= limit:
                raise ValueError(
                    f"{self._loss_rule}, but they run from {lowest:.6g} to {highest:.6g}"
                )
            return losses
        # Raising here would synchronise with the device, so skip the round and let `regret` raise.
        valid = (lowest >= -limit) & (highest <= limit)
        self.state[param]["skipped"] += (~valid).long()
        return losses.masked_fill(~valid, 0)

    def _step(self) -> None:
        work = []
        for group in self.param_groups:
            for param in filter(torch.numel, with_gradients(group)):
                self._follow(param, self._geometry(group))
                work.append((param, self._checked_losses(param, group), group))
        for param, losses, group in work:
            state, dim, played = self.state[param], group["dim"], widened(param)
            # The rounded weights do not sum to exactly 1. Normalise, so that the error does not
            # accumulate over many rounds.
            paid = (played * losses).sum(dim, keepdim=True) / played.sum(dim, keepdim=True)
            losses = losses.to(state["dual"].dtype)
            state["regrets"].sub_(losses).add_(paid.to(losses.dtype))
            self._settle(param, self._reweigh(state, losses, group), self._geometry(group))

    def _find(self, param: Tensor | None) -> tuple[Tensor, int]:
        known = [(p, group["dim"]) for group in self.param_groups for p in group["params"]]
        found = [entry for entry in known if param is None or entry[0] is param]
        if not found:
            raise ValueError("that tensor is not a parameter of this optimizer")
        if len(found) > 1:
            raise ValueError(f"the optimizer has {len(found)} parameters: pass the one you mean")
        return found[0]

    def sample(
        self, param: Tensor | None = None, *, generator: torch.Generator | None = None
    ) -> Tensor:
        """Sample one expert per problem. Returns int64 indices, in the shape without ``dim``.

        Args:
            param: Which weights, if the optimizer has several parameters.
            generator: The random generator; by default PyTorch's global one.
        """
        weights, dim = self._find(param)
        return draw_index(weights.movedim(dim, -1), generator)

    def regret(self, param: Tensor | None = None) -> Tensor:
        """Return each problem's expected total loss minus the total loss of its best expert.

        That is Σₜ⟨pₜ, ℓₜ⟩ − minᵢ Σₜ ℓₜ(i).

        Args:
            param: Which weights, if the optimizer has several parameters.

        Raises:
            ValueError: If rounds were skipped because their losses were out of range, which happens
                on devices other than the CPU. Each skipped round is reported only once.
        """
        weights, dim = self._find(param)
        state = self.state[weights]
        if not weights.is_meta and (skipped := int(state["skipped"])):
            state["skipped"].zero_()
            raise ValueError(f"{self._loss_rule}; {skipped} round(s) broke this and were skipped")
        regrets: Tensor = state["regrets"]
        return regrets.amax(dim).to(widened(weights).dtype)


class Hedge(ExpertsOptimizer):
    """Hedge (exponential weights): learn online which of n experts to trust.

    The parameter is a distribution p over the experts, and its ``.grad`` is their losses ℓ in this
    round: assign it, or call ``backward`` on ⟨p, ℓ⟩. A step is p ← p·exp(−lr·ℓ), normalised. Other
    axes hold independent problems. From a uniform start, with lr·ℓ ≥ −1, the `regret` is at most
    lr·Σ⟨ℓₜ², pₜ⟩ + log(n)/lr.

    With ``lr="auto"`` it is AdaHedge, which sets each problem's learning rate from the losses so
    far, and needs neither the number of rounds nor the scale of the losses. Its regret is at most
    √(Σsₜ²·log(n)) + S·(2 + 4·log(n)/3), where sₜ is the largest minus the smallest loss in round t,
    and S is the largest sₜ.

    Args:
        params: Distributions, or parameter groups of them.
        lr: The learning rate, or "auto". `torch_vr.schedules.experts_step` gives the textbook one.
        dim: The axis of the experts.
        maximize: Take ``.grad`` as gains instead of losses.

    Examples:
        >>> weights = torch.full((3,), 1 / 3)
        >>> hedge = torch_vr.Hedge([weights], lr=1.0)
        >>> for _ in range(50):
        ...     weights.grad = torch.tensor([1.0, 0.0, 1.0])
        ...     hedge.step()
        >>> hedge.sample(), hedge.regret().round(decimals=2)
        (tensor(1), tensor(1.4500))

    Reference:
        Freund and Schapire, "A decision-theoretic generalization of on-line learning and an
        application to boosting", 1997. De Rooij, van Erven, Grünwald and Koolen, "Follow the
        leader if you can, hedge if you must", 2014.
    """

    _largest_loss = math.inf
    _loss_rule = "Hedge needs finite losses"

    def __init__(
        self,
        params: ParamsT,
        lr: float | Literal["auto"] = "auto",
        *,
        dim: int = -1,
        maximize: bool = False,
    ) -> None:
        super().__init__(params, {"lr": lr, "dim": dim, "maximize": maximize})

    def _check_group(self, group: Group) -> None:
        if not isinstance(group["lr"], str):
            check_number("lr", group["lr"], at_least=0)
        elif group["lr"] != "auto":
            raise ValueError(f"lr must be a number or 'auto', got {group['lr']!r}")
        super()._check_group(group)

    def _init_state(self, param: Tensor, group: Group) -> State:
        state = super()._init_state(param, group)
        if group["lr"] == "auto":
            state |= _adaptive_state(state["dual"], group["dim"])
        return state

    def _adopt(self, state: State, dual: Tensor) -> None:
        if "log_prior" in state:
            edited = dual + _handicap(state)
            state["log_prior"] = torch.where(
                (dual == state["dual"]).all(), state["log_prior"], edited
            )
        super()._adopt(state, dual)

    def _reweigh(self, state: State, losses: Tensor, group: Group) -> Tensor:
        dual: Tensor = state["dual"]
        if group["lr"] != "auto":
            for key in _ADAPTIVE_KEYS:  # they would be stale if "auto" came back
                state.pop(key, None)
            return dual.sub_(losses, alpha=group["lr"])
        dim = group["dim"]
        if "log_prior" not in state:
            state |= _adaptive_state(dual, dim)
        # Subtract the smallest loss, so that equal losses become exactly zero and change nothing.
        losses = losses - losses.amin(dim, keepdim=True)
        gap = _mixability_gap(dual.log_softmax(dim), losses, state["temperature"], dim)
        state["temperature"] += gap / math.log(max(dual.shape[dim], 2))
        behind = state["behind"].add_(losses)
        behind.sub_(behind.amin(dim, keepdim=True))
        prior: Tensor = state["log_prior"]
        return prior - _handicap(state)


_ADAPTIVE_KEYS = ("log_prior", "behind", "temperature")


def _adaptive_state(dual: Tensor, dim: int) -> State:
    """AdaHedge's state: initial log-weights, total losses minus the leader's, and 1/rate."""
    values = dual.clone(), torch.zeros_like(dual), torch.zeros_like(dual.narrow(dim, 0, 1))
    return dict(zip(_ADAPTIVE_KEYS, values, strict=True))


def _rate(temperature: Tensor) -> Tensor:
    """1/temperature, or 0 at temperature 0, when all weighted experts are tied anyway."""
    return temperature.reciprocal().masked_fill(temperature == 0, 0)


def _handicap(state: State) -> Tensor:
    behind: Tensor = state["behind"]
    return behind * _rate(state["temperature"])


def _mixability_gap(log_weights: Tensor, losses: Tensor, temperature: Tensor, dim: int) -> Tensor:
    """The expected loss minus the mix loss, −log⟨p, exp(−rate·ℓ)⟩/rate."""
    least = losses.masked_fill(log_weights == -math.inf, math.inf).amin(dim, keepdim=True)
    losses = losses - least  # the mix loss at an infinite rate is then 0
    expected = (log_weights.softmax(dim) * losses).sum(dim, keepdim=True)
    mixed = -temperature * (log_weights - _rate(temperature) * losses).logsumexp(dim, keepdim=True)
    return (expected - mixed).clamp(min=0)


class MultiplicativeWeights(ExpertsOptimizer):
    """The multiplicative weights method: p ← p·(1 − lr·ℓ), normalised.

    The parameter is the distribution p over n experts, and its ``.grad`` is the loss vector ℓ, with
    entries in [−1, 1]. Other axes hold independent problems. From the uniform start, the regret
    against expert i is at most lr·Σ|ℓₜ(i)| + log(n)/lr.

    Args:
        params: Distributions, or parameter groups of them.
        lr: The learning rate, at most ½. `torch_vr.schedules.experts_step` gives the textbook one.
        dim: The axis of the experts.
        maximize: Take ``.grad`` as gains instead of losses.

    Examples:
        >>> weights = torch.full((2,), 0.5)
        >>> optimizer = torch_vr.MultiplicativeWeights([weights], lr=0.5)
        >>> weights.grad = torch.tensor([-1.0, 1.0])
        >>> optimizer.step()
        >>> weights, optimizer.regret()
        (tensor([0.7500, 0.2500]), tensor(1.))

    Reference:
        Arora, Hazan and Kale, "The multiplicative weights update method: a meta-algorithm and
        applications", 2012.
    """

    _largest_loss = 1 + 1e-6  # allows for rounding in losses that were rescaled to [-1, 1]
    _loss_rule = "MultiplicativeWeights needs losses in [-1, 1] (rescale them, or use Hedge)"

    def __init__(
        self, params: ParamsT, lr: float, *, dim: int = -1, maximize: bool = False
    ) -> None:
        super().__init__(params, {"lr": lr, "dim": dim, "maximize": maximize})

    def _check_group(self, group: Group) -> None:
        check_number("lr", group["lr"], at_least=0, at_most=0.5)
        super()._check_group(group)

    def _step(self) -> None:
        for group in self.param_groups:  # a scheduler may have raised it
            check_number("lr", group["lr"], at_least=0, at_most=0.5)
        super()._step()

    def _reweigh(self, state: State, losses: Tensor, group: Group) -> Tensor:
        dual: Tensor = state["dual"]
        return dual.add_(torch.rsub(losses, 1, alpha=group["lr"]).log_())
