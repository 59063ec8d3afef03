"""`swap_in`: an optimizer for an existing training loop, which runs the model itself."""

import inspect
import os
import warnings
from collections.abc import Iterable
from typing import Any, NoReturn, TypeVar

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torch_vr._core.checks import check_count, check_number
from torch_vr._core.torch_internals import never_compiled
from torch_vr.optim._checkpoint import Checkpoint, Group
from torch_vr.optim._estimators.coefficient import Coefficient, Setting
from torch_vr.optim._estimators.table.found import FoundTable
from torch_vr.optim._estimators.table.options import Options
from torch_vr.optim._reduced.base import Prox, VarianceReduced, announce_to_ddp
from torch_vr.optim._reduced.listener import Listener
from torch_vr.optim._reduced.saga import SAGA
from torch_vr.optim._updates.assembly import MOMENTUM_OPTIONS, make_chain
from torch_vr.optim._updates.board import Board
from torch_vr.optim._updates.chain import Part, Statistics
from torch_vr.optim._updates.delegate import Base, Delegate
from torch_vr.optim._updates.table_trial import TableTrial
from torch_vr.optim._whitened.optimizer import Choice, WhitenedAdam
from torch_vr.problem import Tracker, Training, check_model, find_ddp, tracked

_Loader = TypeVar("_Loader", bound=Iterable[Any] | None)
_HIGHEST_ADAM_LR, _LOWEST_ADAMW_DECAY = 3e-3, 0.01
_ALWAYS_DECOUPLED = torch.optim.AdamW, torch.optim.Adafactor, torch.optim.Muon


def swap_in(
    model: nn.Module,
    loader: _Loader = None,  # type: ignore[assignment]
    lr: float | str = "auto",
    *,
    params: ParamsT | None = None,
    weight_decay: float = 0,
    decoupled_weight_decay: bool = False,
    total_steps: int | None = None,
    precondition: bool | None = None,
    coefficient: Setting = "auto",
    prox: Prox | None = None,
    base: Base | None = None,
    save_table: bool = True,
    log_dir: str | os.PathLike[str] | None = None,
    distributed: bool = True,
    **options: Any,
) -> tuple["SwappedIn", _Loader]:
    """Replace the optimizer of an existing training loop with one that needs no tuning.

    The optimizer is `SAGA`, which keeps each sample's last gradient in a *table* and uses those to
    cancel the noise of the batch gradient. The update that follows depends on the model:

    - A model of several layers gets that of `WhitenedAdam`. The table seldom helps there, so it is
      tried only after ten epochs and 1,000 steps, and only if it takes at most 64 MiB. It is used
      for as long as it removes three quarters of the gradient's mean square, and is then freed.
    - A single layer gets the table from the start, and the update of ``precondition=True``, which
      goes to the exact minimum of the training loss.

    Only two lines of the loop change: this call replaces the optimizer's constructor, and
    ``optimizer.correct(loss).backward()`` replaces ``loss.backward()``. Iterate the loader that is
    returned: it yields the same batches as yours, and tells the optimizer which samples they hold.

    The library fetches no data, never runs the model, and attaches nothing to its modules: it finds
    the layers in the autograd graph of each loss. Call ``optimizer.detach()`` when you are done.

    Args:
        model: The module to train; under DDP, the ``DistributedDataParallel`` wrapper.
        loader: A ``DataLoader``, a `TensorLoader`, or any other iterable of batches. Without one,
            or if its samples have no indices, there is no table.
        lr: ``"auto"`` chooses the step size. ``param_groups`` then holds ``lr=1.0``, which
            multiplies it, so that schedulers work; so does a group's own ``lr``. With an adaptive
            ``base`` such as Adam, ``"auto"`` is that optimizer's default instead. A number is the
            size of a preconditioned step, and nothing adapts.
        params: The parameters or parameter groups to train; by default all of the model's.
        weight_decay: Adds (weight_decay/2)‖x‖² to the objective, or is passed on to ``base``.
        decoupled_weight_decay: Apply ``weight_decay`` as ``AdamW`` does. Even a single layer then
            gets the update of `WhitenedAdam`.
        total_steps: How many steps the run will have, which improves `WhitenedAdam`'s schedule.
            Other updates ignore it.
        precondition: True chooses the preconditioned update for any model, and False its adaptive
            step without the preconditioner. True cannot be combined with ``prox`` or ``base``.
        coefficient: The strength of the table's correction to the gradient, where 1 is textbook
            SAGA. ``"auto"`` fits the value that minimises the variance. With 0 there is no table,
            and with any other number there is one from the start.
        prox: A penalty or constraint from `torch_vr.prox`, or any ``prox(x, step)``, which is
            applied after each step. The update is then that of ``precondition=False``.
        base: An optimizer class, such as ``torch.optim.AdamW``, that takes the step using the
            variance-reduced gradient.
        save_table: If False, ``state_dict()`` leaves the table out. It then fills again during the
            epoch after the checkpoint is loaded.
        log_dir: Where to log the step length, coefficient and variance ratio for TensorBoard.
        distributed: Pass False if a process group exists but this process trains on its own.
        **options: The other arguments of the update, such as `WhitenedAdam`'s ``pretrained``, and
            those of `SAGA`'s table, any of which asks for a table from the start. ``momentum``
            chooses the preconditioned update. ``table_start="full"`` is refused, and a
            ``generator`` has no effect.

    Returns:
        The optimizer, and the loader to iterate in place of ``loader``, or None.

    Examples:
        >>> x = torch.randn(64, 3) * torch.tensor([100.0, 1.0, 0.01])
        >>> data = torch.utils.data.TensorDataset(x, x @ torch.ones(3, 1))
        >>> model = torch.nn.Linear(3, 1, bias=False)
        >>> loader = torch.utils.data.DataLoader(data, batch_size=16, shuffle=True)
        >>> optimizer, loader = torch_vr.swap_in(model, loader)
        >>> for inputs, targets in (batch for _ in range(40) for batch in loader):
        ...     optimizer.zero_grad()
        ...     loss = torch.nn.functional.mse_loss(model(inputs), targets)
        ...     optimizer.correct(loss).backward()
        ...     optimizer.step()
        >>> torch.allclose(model.weight, torch.ones(1, 3), atol=1e-2)
        True
    """
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"model must be a torch.nn.Module, got a {type(model).__name__}: "
            "pass parameters as params="
        )
    check_model(model)
    if total_steps is not None:
        check_count("total_steps", total_steps)
    options.pop("generator", None)
    shape = {key: options.pop(key) for key in Options.__dataclass_fields__ if key in options}
    if shape.get("table_start") == "full":
        raise ValueError(
            'table_start="full" has to read the data, which swap_in never does: use "sgd"'
        )
    if loader is None and (shape or coefficient not in ("auto", 0)):
        raise ValueError("a gradient table needs the loader, to tell which samples a batch holds")
    setting = Coefficient(0 if loader is None else coefficient)
    table = FoundTable(Training(model, distributed), setting, Options(**shape), False)
    table.is_saved = save_table
    groups = list(
        model.parameters() if params is None else [params] if isinstance(params, Tensor) else params
    )
    given = [{"weight_decay": weight_decay, "prox": prox} | options]
    given += [given[0] | group for group in groups if isinstance(group, dict)]
    is_free = base is None and precondition is None and all(g["prox"] is None for g in given)
    precondition = is_free if precondition is None else precondition
    is_network = has_several_layers(model)
    is_free &= lr == "auto" and all(MOMENTUM_OPTIONS.isdisjoint(group) for group in given)
    if base in (None, WhitenedAdam) and is_network and not decoupled_weight_decay:
        _warn_of_coupled_decay(given)
    if precondition and isinstance(lr, float) and 0 < lr <= _HIGHEST_ADAM_LR:
        warnings.warn(
            f"lr={lr:g} suits Adam, but is far too short for preconditioned steps, and turns the "
            "adaptive step off: leave lr out",
            stacklevel=2,
        )
    board = Board(log_dir) if log_dir is not None and table.evaluator.ranks.rank == 0 else None
    for_base = {"total_steps": total_steps, "decoupled_weight_decay": decoupled_weight_decay}
    decouples = decoupled_weight_decay or any(g.get("decoupled_weight_decay") for g in given)
    if is_free and (is_network or decouples):
        # Checkpoints from before this choice existed have the second update.
        chains = [make_chain(table, None, {}, precondition=True, board=board)]
        setting.may_rest = setting.is_fitted and not shape
        chains.insert(0, make_chain(table, WhitenedAdam, options | for_base, False, True, board))
    elif base is not None:
        options |= for_base if base is WhitenedAdam else _known_to(base, for_base)
        chains = [make_chain(table, base, options, precondition, True, board)]
    elif decouples:
        raise ValueError(
            "decoupled_weight_decay=True needs the update of WhitenedAdam or of a base: leave out "
            "lr, precondition, prox and momentum, or use the coupled decay"
        )
    else:
        chains = [make_chain(table, None, options, precondition, True, board)]
    loader, tracker = (None, Tracker()) if loader is None else tracked(loader)  # type: ignore[assignment]
    return SwappedIn(groups, (lr, weight_decay, prox), table, chains, loader, tracker), loader


def has_several_layers(model: nn.Module) -> bool:
    """Whether the model has several layers, counting frozen ones."""
    # A parametrised layer keeps its weights in a submodule of that name.
    paths = (name.split("parametrizations.")[0] for name, _ in model.named_parameters())
    matrices = [param for param in model.parameters() if param.squeeze().ndim > 1]
    return len({path.rpartition(".")[0] for path in paths}) > 1 or len(matrices) > 1


def _known_to(base: Base, options: dict[str, Any]) -> dict[str, Any]:
    """Return the options that were set and that ``base`` takes."""
    kind = getattr(base, "func", base)
    taken = inspect.signature(kind).parameters if callable(kind) else {}
    is_open = any(argument.kind is argument.VAR_KEYWORD for argument in taken.values())
    known = {name: value for name, value in options.items() if value and (is_open or name in taken)}
    decouples = "decoupled_weight_decay" in known or kind in _ALWAYS_DECOUPLED
    if options["decoupled_weight_decay"] and not decouples:
        raise ValueError(
            f"decoupled_weight_decay=True, but the base {getattr(kind, '__name__', kind)} has no "
            "such option: leave it out, or take base=torch.optim.AdamW"
        )
    return known


def _warn_of_coupled_decay(groups: list[Group]) -> None:
    coupled = (g["weight_decay"] for g in groups if not g.get("decoupled_weight_decay"))
    if (
        decay := max((check_number("weight_decay", d) for d in coupled), default=0)
    ) >= _LOWEST_ADAMW_DECAY:
        warnings.warn(
            f"weight_decay={decay:g} is added to the gradient, as in Adam, and one so strong can "
            "keep a network from learning. If it comes from an AdamW recipe, pass "
            "decoupled_weight_decay=True",
            stacklevel=3,
        )


class SwappedIn(SAGA):
    """The optimizer that `swap_in` returns.

    Args:
        chains: The update to use, and then any other that a checkpoint may ask for.
    """

    _estimator: FoundTable
    _how_to_attach = "optimizer.correct(loss).backward()"

    def __init__(
        self,
        params: Any,
        settings: Any,
        table: FoundTable,
        chains: list[list[Part]],
        loader: Any,
        tracker: Tracker,
    ) -> None:
        VarianceReduced.__init__(self, params, None, settings, table, chains[0], 0.0)
        self._spare_chains = chains[1:]
        self._listener = Listener(table, self._parts, tracker)
        if loader is not None:
            self._listener.on_loader(loader)
        table.pending.forbid_plain_backward()

    @never_compiled
    def correct(self, loss: Tensor) -> Tensor:
        """Return the loss, changed so that ``backward()`` gives the variance-reduced gradient.

        The value is the same. Call this on each loss of a batch, before scaling it for gradient
        accumulation or mixed precision. Under ``torch.no_grad()`` it returns ``loss`` itself.

        Args:
            loss: The scalar loss of a batch from the loader that `swap_in` returned.
        """
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            found = (
                f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
            )
            raise ValueError(f"correct needs the batch's loss as a scalar tensor, got {found}")
        if self._listener.tracker is None:
            raise RuntimeError("this optimizer has been detached: call swap_in again")
        if not torch.is_grad_enabled():
            return loss
        if loss.grad_fn is None:
            raise RuntimeError("the loss does not depend on any trainable parameter")
        self._track()
        table = self._estimator
        estimate = self._listener.estimate(
            loss, lambda: table.prepare(self._shared["steps"], self.state)
        )
        corrected = self._attach(estimate, loss.reshape(()) if loss.ndim else loss)
        if table.evaluator.ranks.world > 1 and find_ddp(table.evaluator.model) is not None:
            announce_to_ddp(corrected, table.evaluator.model)
        return corrected.view(loss.shape) if loss.ndim else corrected

    def choices(self) -> list[Choice]:
        """Return what `WhitenedAdam` has chosen for each tensor; see `WhitenedAdam.choices`."""
        if not isinstance(base := getattr(self._parts.get(Delegate), "base", None), WhitenedAdam):
            raise TypeError(
                f"choices() is WhitenedAdam's, and this is the {self._update_name()} update"
            )
        names = self._estimator.names(p for group in self.param_groups for p in group["params"])
        return [
            c._replace(name=names[int(c.name)]) if c.name.isdigit() else c for c in base.choices()
        ]

    def detach(self) -> None:
        """Disconnect from the loader, remove the parameters' hooks, and close the TensorBoard log.

        The state is kept, so ``state_dict()`` still works, but `correct` then raises an error.
        """
        self._listener.leave()
        self._estimator.pending.close()
        if Board in self._parts:
            self._parts[Board].close()

    def _needs_a_problem(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(
            "after swap_in your loop runs the model, so the optimizer cannot: use "
            "optimizer.correct(loss), and log_dir= for the variance"
        )

    loss = variance = _needs_a_problem

    def _step(self) -> None:
        super()._step()
        if self._estimator.coefficient.is_resting and self._estimator.storage is not None:
            self._estimator.drop()

    def _import(self, saved: Checkpoint) -> None:
        if (loader := self._listener.loader()) is not None:
            self._listener.on_loader(loader)  # its data may have changed since the last epoch
        updates = {saved.shared.get("update"), self._update_name()}
        if not self._spare_chains or updates != {"preconditioned", "WhitenedAdam"}:
            super()._import(saved)
        else:
            self._import_with_other_update(saved)
        if TableTrial in self._parts and self._estimator.storage is None:
            self._parts[TableTrial].wait_for_refill(self._shared["steps"])

    def _import_with_other_update(self, saved: Checkpoint) -> None:
        defaults = dict(self.defaults)
        self._switch()
        for group in saved.groups:  # they were completed from the groups of the other update
            for key in defaults.keys() - self.defaults.keys():
                group.pop(key, None)
        try:
            super()._import(saved)
        except Exception:
            self._switch()
            raise

    def _switch(self) -> None:
        """Exchange the update for the spare one."""
        self._spare_chains[0], defaults = self._chain[1:], self._use(self._spare_chains[0])
        coefficient, is_whitened = self._estimator.coefficient, Delegate in self._parts
        self.defaults.clear()
        own = self._parts[Delegate].base.defaults if is_whitened else {"adaptive_lr": True}
        self.defaults.update(own | defaults | {"lr": 1.0})
        self._shared["update"] = self._update_name()
        coefficient.may_rest, coefficient.is_resting = TableTrial in self._parts, False
        for part in self._chain:
            if isinstance(part, Statistics):
                part.publish()

    def _smoothness(self) -> float:
        raise ValueError('this base has no step size of its own for lr="auto": pass a number as lr')
