"""SAGA and SAG."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_vr._core.convergence import ConvergenceWarning
from torch_vr.optim._estimators.base import Estimator
from torch_vr.optim._estimators.coefficient import Coefficient, Setting
from torch_vr.optim._estimators.table.layout import Layout
from torch_vr.optim._estimators.table.options import Options
from torch_vr.optim._estimators.table.plan import make_plan
from torch_vr.optim._estimators.table.planned import PlannedTable
from torch_vr.optim._reduced.base import Prox, VarianceReduced, checked_evaluator
from torch_vr.optim._updates.assembly import make_chain
from torch_vr.optim._updates.chain import Part
from torch_vr.optim._updates.delegate import Base
from torch_vr.problem import FiniteSum

_TABLE_FRACTION = 0.4  # of 1/L


class _Tabled(VarianceReduced):
    _biased: bool

    def _assemble(
        self,
        params: ParamsT,
        problem: FiniteSum,
        settings: tuple[float | str, float, Prox | None],
        options: Options,
        coefficient: Coefficient,
        chain_for: Callable[[Estimator], list[Part]],
    ) -> None:
        evaluator, fraction = checked_evaluator(problem), _TABLE_FRACTION
        sampling, estimator = evaluator.sampling, Estimator(evaluator, coefficient)
        if not coefficient.is_always_zero:
            estimator = PlannedTable(evaluator, coefficient, options, self._biased)
        if self._biased and sampling.order != "uniform":
            # With shuffling, SAG's mean gradient is half an epoch old on average. Such a delay
            # makes large steps oscillate.
            fraction = min(fraction, 2 / sampling.batches)
        super().__init__(params, problem, settings, estimator, chain_for(estimator), fraction)
        if sampling.order == "fixed" and sampling.batches > 1 and not coefficient.is_always_zero:
            warnings.warn(
                f"the loader visits the samples in a fixed order, in which {type(self).__name__} "
                "can stall or diverge: pass shuffle=True",
                ConvergenceWarning,
                stacklevel=3,
            )

    @classmethod
    def table_bytes(cls, params: ParamsT, problem: FiniteSum, **options: Any) -> int:
        """Return how many bytes the table would need on this rank, without allocating it.

        Args:
            params: The parameters or groups that you would pass to the optimizer.
            problem: The model, loss and loader, as a `FiniteSum`.
            **options: The constructor's ``table_…`` and ``fixed_inputs`` arguments.
        """
        groups = torch.optim.Optimizer(params, {}).param_groups
        trainable = [param for group in groups for param in group["params"] if param.requires_grad]
        checked = Options(**options)
        plan = make_plan(checked_evaluator(problem), trainable, checked, cls._biased)
        return plan.rows * Layout(plan.stores, checked, {}).row_bytes()


class SAGA(_Tabled):
    """SGD whose noise is cancelled using a table of each sample's most recent gradient.

    The *table* holds one gradient vᵢ per sample, from the last time that sample was seen. On a
    batch B, the optimizer steps along g = ∇f_B(x) − mean_B(v) + mean(v), and then stores the
    batch's new gradients. This estimate is unbiased and its variance vanishes at the optimum, so
    convex problems converge with a constant learning rate. Unlike `SVRG`, it needs no extra passes
    over the data, but its memory grows with the data set: `table_bytes` says how much.

    Batches must carry their samples' indices: use `TensorLoader`, or wrap the data set in
    `Indexed`.

    For linear, convolution and embedding layers, the table stores the layer's input and output
    gradient instead, if those are smaller. For other modules, per-sample gradients come from
    running each sample separately. A parameter whose per-sample gradients cannot be stored keeps
    its plain gradient, and a warning names it.

    Args:
        params: Parameters or parameter groups.
        problem: The model, loss and loader, as a `FiniteSum`.
        lr: The learning rate. ``"auto"`` is replaced by a number, measured in a short trial run.
            With an adaptive ``base`` such as Adam, it is that optimizer's default instead. With
            ``precondition`` it is 1.0, and multiplies a step size that adapts during the run.
        weight_decay: Adds (weight_decay/2)‖x‖² to the objective, or is passed on to ``base``.
        prox: A penalty or set from `torch_vr.prox`, or any ``prox(x, step)``.
        coefficient: α, the strength of the correction in g = ∇f_B(x) + α·(mean(v) − mean_B(v)).
            ``"auto"`` fits the α that minimises the variance, which helps with dropout or
            augmentation. With 0, no table is allocated.
        precondition: Rescale each layer's gradient using the covariance of its inputs and outputs,
            which compensates for badly scaled data and layers. Cannot be combined with ``prox`` or
            ``base``.
        table_rows: ``"sample"`` stores one row per sample. ``"batch"`` stores one per batch, and
            needs a loader whose batches never change, such as one with a `FixedBatchSampler`.
        table_start: How the table is first filled. ``"sgd"`` takes plain SGD steps during the first
            epoch, while it fills. The two textbook choices are ``"zero"``, which starts from a
            table of zeros, and ``"full"``, which fills it in an extra pass before the first step.
        table_params: The parameters that get a table; by default all. The others keep their plain
            gradient.
        table_dtype: The table's dtype, such as ``torch.bfloat16``; by default at least float32.
        table_device: Where the table is kept, such as ``"cpu"``; by default with the parameters.
        table_max_bytes: Raise an error if the table would be larger than this. A table that exceeds
            the free memory always raises one.
        fixed_inputs: Declare that a sample is identical in every epoch (no augmentation). The first
            layers can then read their input from the batch, and the table need not store it.
        base: An optimizer class, such as ``torch.optim.AdamW``, that takes the step in place of
            SGD, using the variance-reduced gradient.
        generator: Unused. It is accepted so that all the methods take the same arguments.
        **update: ``momentum``, ``dampening`` and ``nesterov``, or else the arguments of ``base``.

    Raises:
        MemoryError: The table cannot fit. Nothing has been allocated.

    Examples:
        >>> x = torch.randn(64, 3)
        >>> model = torch.nn.Linear(3, 1, bias=False)
        >>> loader = torch_vr.TensorLoader(x, x @ torch.ones(3, 1), batch_size=8)
        >>> mse = lambda model, data: (model(data[0]) - data[1]).square().mean()
        >>> problem = torch_vr.FiniteSum(model, mse, loader)
        >>> torch_vr.SAGA.table_bytes(model.parameters(), problem, fixed_inputs=True)
        256
        >>> optimizer = torch_vr.SAGA(model.parameters(), problem)
        >>> for batch in (batch for _ in range(40) for batch in loader):
        ...     optimizer.zero_grad()
        ...     optimizer.loss(batch).backward()
        ...     optimizer.step()
        >>> torch.allclose(model.weight, torch.ones(1, 3))
        True

    Reference:
        Defazio, Bach and Lacoste-Julien, "SAGA: a fast incremental gradient method with support
        for non-strongly convex composite objectives", 2014.
    """

    _biased = False

    def __init__(
        self,
        params: ParamsT,
        problem: FiniteSum,
        lr: float | str = "auto",
        *,
        weight_decay: float = 0,
        prox: Prox | None = None,
        coefficient: Setting = 1.0,
        precondition: bool = False,
        table_rows: str = "sample",
        table_start: str = "sgd",
        table_params: Iterable[Tensor] | None = None,
        table_dtype: torch.dtype | None = None,
        table_device: torch.device | str | None = None,
        table_max_bytes: float | None = None,
        fixed_inputs: bool = False,
        base: Base | None = None,
        generator: torch.Generator | None = None,
        **update: Any,
    ) -> None:
        options = Options(
            table_rows,
            table_start,
            table_params,
            table_dtype,
            table_device,
            table_max_bytes,
            fixed_inputs,
        )
        self._assemble(
            params,
            problem,
            (lr, weight_decay, prox),
            options,
            Coefficient(coefficient),
            lambda table: make_chain(table, base, update, precondition),
        )


class SAG(_Tabled):
    """Stochastic average gradient: step along the mean of every sample's most recent gradient.

    It keeps the same table of per-sample gradients as `SAGA`, updates the batch's rows, and steps
    along the table's mean. That estimate is biased, and `SAGA` is usually the better choice.

    Sample the batches with replacement (``sampling="uniform"`` in `TensorLoader`). With ordinary
    shuffling, SAG is stable only at a much smaller learning rate, which ``lr="auto"`` then chooses.
    With ``table_start="sgd"``, the first epoch averages only the rows written so far. Every
    parameter that the loss uses must have a table.

    The arguments are those of `SAGA`, without ``coefficient`` and ``precondition``.

    Examples:
        >>> model = torch.nn.Linear(2, 1)
        >>> loader = torch_vr.TensorLoader(torch.randn(40, 2), batch_size=4, sampling="uniform")
        >>> problem = torch_vr.FiniteSum(model, lambda m, data: m(*data).square().mean(), loader)
        >>> optimizer = torch_vr.SAG(model.parameters(), problem)
        >>> for batch in (batch for _ in range(50) for batch in loader):
        ...     optimizer.zero_grad()
        ...     optimizer.loss(batch).backward()
        ...     optimizer.step()
        >>> bool(problem.full_loss() < 1e-6)
        True

    Reference:
        Schmidt, Le Roux and Bach, "Minimizing finite sums with the stochastic average gradient",
        2017.
    """

    _biased = True

    def __init__(
        self,
        params: ParamsT,
        problem: FiniteSum,
        lr: float | str = "auto",
        *,
        weight_decay: float = 0,
        prox: Prox | None = None,
        table_rows: str = "sample",
        table_start: str = "sgd",
        table_params: Iterable[Tensor] | None = None,
        table_dtype: torch.dtype | None = None,
        table_device: torch.device | str | None = None,
        table_max_bytes: float | None = None,
        fixed_inputs: bool = False,
        base: Base | None = None,
        generator: torch.Generator | None = None,
        **update: Any,
    ) -> None:
        options = Options(
            table_rows,
            table_start,
            table_params,
            table_dtype,
            table_device,
            table_max_bytes,
            fixed_inputs,
        )
        self._assemble(
            params,
            problem,
            (lr, weight_decay, prox),
            options,
            Coefficient(),
            lambda table: make_chain(table, base, update),
        )
