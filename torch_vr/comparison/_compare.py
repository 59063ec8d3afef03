"""Several optimizers on one problem, side by side."""

import contextlib
import math
import os
import sys
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch

from torch_vr._core.checks import check_number
from torch_vr._core.random import draw_seed
from torch_vr.comparison import _curves
from torch_vr.comparison._board import Board, numbered_folder, run_folder
from torch_vr.comparison._held_out import HeldOut, Metric, make_scorer
from torch_vr.comparison._methods import (
    Choice,
    Method,
    default_choices,
    for_held_out,
    resolve_methods,
)
from torch_vr.comparison._objective import Objective, project, trainable
from torch_vr.comparison._optimum import Optimum, find_optimum, known_optimum
from torch_vr.comparison._replay import borrowed
from torch_vr.comparison._results import Comparison, RankedRun, Run, rank_runs
from torch_vr.comparison._runner import Runner
from torch_vr.comparison._trainer import Budget
from torch_vr.optim import has_several_layers
from torch_vr.problem import FiniteSum, evaluator_of, with_indices
from torch_vr.prox import Simplex

_FILES = ("table.txt", "curves.csv", "curves.png")


def compare(
    problem: FiniteSum,
    optimizers: Iterable[Choice] | Mapping[str, Choice] | None = None,
    *,
    passes: float = 40,
    weight_decay: float = 0,
    prox: Any = None,
    convex: bool = False,
    optimum: float | None = None,
    held_out: HeldOut | None = None,
    regression: bool = False,
    logdir: str | os.PathLike[str] = "runs",
    name: str = "comparison",
    verbose: bool = True,
    generator: torch.Generator | None = None,
    seconds: float | None = None,
    metric: Metric | str | None = None,
    higher_is_better: bool | None = None,
) -> Comparison:
    """Run optimizers from the same start on the same batches, and log them to TensorBoard.

    Every run minimises F(x) = mean loss + (weight_decay/2)‖x‖² + the penalty of ``prox``. It stops
    after ``passes``·n per-sample gradients, for n samples; SVRG's extra passes count too.
    Variance-reduced methods use ``lr="auto"``. The others get cosine decay, and the best learning
    rate found by a search over whole runs.

    A model of several layers with ``held_out`` data is judged by its final held-out score, and not
    by F: that chooses the learning rates, and ranks the runs.

    A run that diverges or raises an exception is reported, and the others continue. The model, the
    loader and the global random state are restored afterwards.

    Args:
        problem: The model, loss and loader.
        optimizers: A list of choices, or a dict from labels to choices. A choice is a name from
            `torch_vr` or ``torch.optim`` (``"SAGA"``, ``"torch.SGD:momentum=0.9"``), a class, or a
            pair of either and a dict of options. Options go to the constructor, except ``lr``
            (a number, "auto" or "search"), ``schedule``, ``output`` and ``full_batch``. The
            default is SGD, Adam, SVRG, LooplessSVRG, SAGA and PreconditionedSAGA. A model of
            several layers also gets AdamW, Muon and WhitenedAdam.
        passes: Each run's budget of gradient evaluations, in epochs of plain SGD.
        weight_decay: The objective's L2 factor, on all trainable parameters.
        prox: The objective's penalty or set, from `torch_vr.prox`, on each trainable parameter.
        convex: Declare that F is convex. Its minimum is then computed, the gap (F minus that
            minimum) is logged, and variance-reduced methods keep a constant learning rate.
        optimum: The minimum of F, if you know it.
        held_out: Validation data: tensors ``(inputs, labels)``, a data set or batches of such
            pairs, or a function that takes the model and returns its accuracy.
        regression: Score ``held_out`` by the root-mean-square error, in place of the accuracy.
        logdir: Each call makes a new folder in here, with the logs, the table, and the curves as
            CSV and, if matplotlib is installed, as a picture.
        name: The name of that folder, to which a running number is appended.
        verbose: Show the table and the ``tensorboard`` command, and progress bars in a terminal.
        generator: Seeds the batches, dropout and the optimizers' own random choices.
        seconds: Each run's budget of training time, in place of ``passes``.
        metric: The score of a batch of ``held_out``, which is averaged over the samples: "loss", or
            a function ``metric(model, data)`` like the problem's ``loss_fn``.
        higher_is_better: Which way your ``metric`` points, or your function in ``held_out``.

    Returns:
        A result that prints as the table. It has ``logdir``, ``optimum`` and ``runs``, a dict from
        labels to runs. A run has ``status``, ``error``, ``lr``, ``search`` and ``history``. Each
        entry of ``history`` has ``gradient_evaluations``, ``seconds``, ``objective``, ``gap``,
        ``gradient_norm``, ``variance``, ``accuracy``, ``held_out_error`` and ``score``. Ranked runs
        also have ``rank``, ``best_score``, ``final_score`` and ``seconds_to_adamw``.

    Examples:
        >>> import tempfile
        >>> inputs, targets = torch.randn(100, 3), torch.randn(100, 1)
        >>> problem = torch_vr.FiniteSum(
        ...     torch.nn.Linear(3, 1),
        ...     lambda model, data: (model(data[0]) - data[1]).square().mean(),
        ...     torch_vr.TensorLoader(inputs, targets, batch_size=20),
        ... )
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     runs = torch_vr.compare(
        ...         problem, ["SGD:lr=0.1", "SAGA"], convex=True, logdir=folder, verbose=False
        ...     ).runs
        >>> runs["SAGA"].history[-1].gap < runs["SGD:lr=0.1"].history[-1].gap / 100
        True
    """
    _check_problem(problem, prox)
    budget = Budget(
        math.ceil(check_number("passes", passes, above=0) * len(problem)), "passes", len(problem)
    )
    if seconds is not None:
        budget = Budget(check_number("seconds", seconds, above=0), "seconds", 1)
    weight_decay = check_number("weight_decay", weight_decay, at_least=0)
    optimum = None if optimum is None else check_number("optimum", optimum)
    scorer = make_scorer(problem, held_out, regression, metric, higher_is_better)
    is_network = not convex and has_several_layers(problem.model)
    ranked = is_network and scorer is not None and optimum is None
    if optimizers is None:
        has_matrix = any(param.ndim > 1 for param in trainable(problem.model))
        optimizers = [c for c in default_choices(prox, is_network) if has_matrix or c != "Muon"]
    methods = resolve_methods(optimizers, weight_decay, prox, convex)
    if ranked:
        steps = math.ceil(passes * math.ceil(len(problem) / problem.batch_size))
        steps = max(steps, math.ceil(passes * evaluator_of(problem).batches_per_pass))
        methods = {
            n: for_held_out(m, None if budget.is_timed else steps) for n, m in methods.items()
        }
    if any(method.accepts("table_rows") for method in methods.values()):
        problem = with_indices(problem)
    with torch.inference_mode(False), borrowed(problem.model):
        seed, precise = draw_seed(generator) + 1, convex or optimum is not None
        # Training uses seed, seed + 1, ... for its epochs. Measurements use a distant seed, so that
        # they never share dropout masks with training.
        objective = Objective(problem, weight_decay, prox, precise=precise, seed=seed + 2**31)
        start = _prepare_start(objective, methods.values())
        first = scorer(problem.model) if scorer else 0.0  # fails before any log is made
        if ranked and scorer and scorer.field == "accuracy" and not 0 <= first <= 1:
            warnings.warn(
                f"held_out returns {first:.3g}, which is taken for an accuracy: pass "
                "higher_is_better=True or False to say which way it points",
                stacklevel=2,
            )
        folder = numbered_folder(Path(logdir), name)
        least = None if optimum is None else known_optimum(objective, optimum, start)
        if convex and least is None:
            with borrowed(problem.model), _bar("optimum", None, verbose) as bar:
                least = find_optimum(objective, bar)
        runner = Runner(objective, start, least, scorer, ranked, budget, seed)
        comparison = Comparison({}, None if least is None else least.value, folder)
        table, curves, plot = (folder / file for file in _FILES)
        for label, method in methods.items():
            comparison.runs[label] = _logged_run(runner, label, method, folder, verbose)
            if scorer and ranked:
                rank_runs(comparison.runs, scorer.field, scorer.sign, _tuned_adamw(methods))
            table.write_text(f"{comparison}\n", encoding="utf-8")
            _curves.write_csv(comparison.runs, curves)
    written = _write_plot(comparison.runs, name, plot)
    if verbose:
        print(f"\nCurves: {curves}\n{written}\n\n{comparison}")
    _warn_if_beaten(least, comparison.runs)
    return comparison


def _tuned_adamw(methods: dict[str, Method]) -> str | None:
    tuned = (n for n, m in methods.items() if m.kind is torch.optim.AdamW and m.lr == "search")
    return next(tuned, None)


def _write_plot(runs: dict[str, Run], title: str, path: Path) -> str:
    """Return a line that says where the plot is, or why there is none."""
    try:
        _curves.draw(runs, title).savefig(path, dpi=120)
    except ModuleNotFoundError as error:
        return f"No plot: {error}"
    return f"Plot: {path}"


def _check_problem(problem: FiniteSum, prox: Any) -> None:
    if not isinstance(problem, FiniteSum):
        raise TypeError(
            f"problem must be a torch_vr.FiniteSum(model, loss_fn, loader), got {problem!r}"
        )
    if evaluator_of(problem).ranks.world > 1:
        raise ValueError("a comparison runs in one process: pass distributed=False to FiniteSum")
    if not trainable(problem.model):
        raise ValueError("none of the model's parameters requires a gradient")
    usable = callable(prox) and hasattr(prox, "value") and not isinstance(prox, type)
    if prox is not None and not usable:
        raise TypeError(
            "the objective includes the penalty, so prox needs prox(x, step) and prox.value(x), "
            f"as torch_vr.prox.L1(0.1) has; got {prox!r}"
        )


def _prepare_start(objective: Objective, methods: Iterable[Method]) -> float:
    """Project onto the prox's set and return the objective. Errors in the user's loss show here."""
    model = objective.problem.model
    project(trainable(model), objective.prox)
    if isinstance(objective.prox, Simplex) and any(method.entropic for method in methods):
        _leave_the_boundary(trainable(model), objective.prox)
    if not math.isfinite(start := objective.measure().value):
        raise ValueError(f"the objective is {start} before any step: check the data and the loss")
    return start


@torch.no_grad()
def _leave_the_boundary(params: list[torch.Tensor], simplex: Simplex) -> None:
    """Move off the exact zeros left by a projection, which multiplicative steps never change."""
    for param in params:
        if not param.all():
            param.lerp_(simplex(torch.zeros_like(param)), 0.5)


def _bar(label: str, budget: Budget | None, verbose: bool) -> Any:
    from tqdm.auto import tqdm

    count = "{n:.0f} steps" if budget is None else "{bar} {n:.0f}/{total:.0f} " + budget.unit
    total = None if budget is None else budget.total / budget.per_unit
    layout = f"{{desc:<12}} {count} [{{elapsed}}{{postfix}}]"
    # None turns the bar off if the output is not a terminal.
    return tqdm(desc=label, total=total, bar_format=layout, disable=None if verbose else True)


def _logged_run(runner: Runner, label: str, method: Method, folder: Path, verbose: bool) -> Run:
    run = RankedRun() if runner.ranked else Run()
    board = Board(run_folder(folder, label, _FILES), runner.ranked)
    total, unit, per_unit = runner.budget
    with contextlib.ExitStack() as stack:
        stack.callback(lambda: board.close(_settings(runner, method, run)))
        bar = stack.enter_context(_bar(label, runner.budget, verbose))
        try:
            runner.run(method, run, board, bar)
        except KeyboardInterrupt:
            run.status = "interrupted"
            raise
        except Exception as error:
            run.status, run.error = "failed", f"{type(error).__name__}: {error}"
            if not verbose:
                warnings.warn(f"{label} failed: {run.error}", stacklevel=3)
        if run.status != "finished":
            bar.set_postfix_str(run.status)
        if verbose and bar.disable:
            cost = "seconds" if runner.budget.is_timed else "gradient_evaluations"
            spent = min(getattr(run.history[-1], cost) if run.history else 0, total)
            progress = f"{spent / per_unit:.3g}/{total / per_unit:.3g} {unit}"
            print(f"{label}: {run.status} after {progress}", file=sys.stderr)
    return run


def _settings(runner: Runner, method: Method, run: Run) -> dict[str, Any]:
    objective, schedule = runner.objective, method.schedule
    options = {k: v for k, v in method.options.items() if k not in ("weight_decay", "prox")}
    options |= {"output": method.output, "full_batch": method.full_batch or None}
    return {
        "optimizer": method.kind.__name__,
        "lr": run.lr,
        "lr_source": method.lr if isinstance(method.lr, str) else "given",
        "schedule": schedule if isinstance(schedule, str) else "custom",
        "options": ", ".join(
            f"{key}={value}" for key, value in options.items() if value is not None
        ),
        "batch_size": objective.problem.batch_size,
        runner.budget.unit: runner.budget.total / runner.budget.per_unit,
        "weight_decay": method.added_decay or method.options.get("weight_decay", 0.0),
        "prox": None if objective.prox is None else repr(objective.prox),
        "status": run.status,
    }


def _warn_if_beaten(optimum: Optimum | None, runs: dict[str, Run]) -> None:
    lowest = min((point.objective for run in runs.values() for point in run.history), default=None)
    if optimum and lowest is not None and lowest < optimum.value - 100 * optimum.resolution:
        warnings.warn(
            f"a run reached {lowest:.12g}, below the optimum of {optimum.value:.12g}, so the gaps "
            "are wrong: the objective is random or not convex, or the optimum given is too high",
            stacklevel=3,
        )
