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
            # Under reshuffling SAG's mean lags by half a pass, and a delayed gradient oscillates.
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
        """Return the bytes that the table's rows would take on this rank, without making them.

        Args:
            params: What the optimizer would get.
            problem: The objective.
            **options: The constructor's ``table_…`` and ``fixed_inputs`` arguments.
        """
        groups = torch.optim.Optimizer(params, {}).param_groups
        trainable = [param for group in groups for param in group["params"] if param.requires_grad]
        checked = Options(**options)
        plan = make_plan(checked_evaluator(problem), trainable, checked, cls._biased)
        return plan.rows * Layout(plan.stores, checked, {}).row_bytes()


class SAGA(_Tabled):
    """Variance reduction with a table of past gradients, and no full passes.

    It stores a gradient vᵢ for each sample, steps along g = ∇f_B(x) − mean_B(v) + mean(v), and
    then sets vᵢ ← ∇fᵢ(x) for the batch. The estimate is unbiased and has no variance at the
    optimum. Batches must be `IndexedBatch`.

    Linear, convolution and embedding layers store their input and output gradient where that is
    smaller than a gradient. Parameters of other modules get theirs by running each sample alone.
    One that can have no table keeps its plain gradient, and a warning names it.

    Args:
        params: Parameters or parameter groups.
        problem: The objective.
        lr: The step size. ``"auto"`` becomes a float, measured in a short trial run; with an
            adaptive ``base`` it is that optimizer's own default. With ``precondition`` it becomes
            1.0, a factor on a step that adapts during the run.
        weight_decay: Adds (weight_decay/2)‖x‖² to the objective, or is passed on to ``base``.
        prox: A penalty or set from `torch_vr.prox`, or any ``prox(x, step)``.
        coefficient: α of g = ∇f_B(x) + α·(mean(v) − mean_B(v)). ``"auto"`` fits the α of least
            variance, which pays under dropout or augmentation. With 0 there is no table.
        precondition: Scale each layer's gradient by the covariance of its inputs and outputs, which
            undoes badly scaled data and layers. It takes no ``prox`` and no ``base``.
        table_rows: ``"sample"``, or ``"batch"`` for one row for each of the loader's fixed batches.
        table_start: ``"sgd"`` takes plain steps in the first pass, while the table fills.
            ``"zero"`` corrects from the first step on, and ``"full"`` first spends a pass on
            filling the table: the two starts of the textbook.
        table_params: The parameters that get a table; by default all. The others keep their plain
            gradient.
        table_dtype: The rows' dtype, such as ``torch.bfloat16``; by default at least float32.
        table_device: Where the rows are kept, such as ``"cpu"``; by default with the parameters.
        table_max_bytes: Refuse a larger table. One that exceeds the free memory is always refused.
        fixed_inputs: Promise that a sample is the same at every visit (no augmentation), so that
            first layers can read their input from the batch and not store it.
        base: An optimizer class that replaces the update, such as ``torch.optim.AdamW``.
        generator: Unused, as this method draws nothing; it lets the methods share their arguments.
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
    """Stochastic average gradient: set vᵢ ← ∇fᵢ(x) for the batch, then step along mean(v).

    The estimate is biased, and `SAGA` is usually the better choice. It wants batches drawn with
    replacement (``sampling="uniform"``); under reshuffling it is stable only with far smaller
    steps, which ``lr="auto"`` takes. With ``table_start="sgd"`` the first pass averages only the
    rows written so far. Every parameter that the loss uses needs a table.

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
