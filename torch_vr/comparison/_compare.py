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
from torch_vr.comparison._held_out import HeldOut, held_out_score
from torch_vr.comparison._methods import Choice, Method, default_choices, resolve_methods
from torch_vr.comparison._objective import Objective, project, trainable
from torch_vr.comparison._optimum import Optimum, find_optimum, known_optimum
from torch_vr.comparison._replay import borrowed
from torch_vr.comparison._results import Comparison, Run
from torch_vr.comparison._runner import Runner
from torch_vr.problem import FiniteSum, evaluator_of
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
) -> Comparison:
    """Run optimizers from the same start on the same batches, and log them to TensorBoard.

    Every run minimises F(x) = mean loss + (weight_decay/2)‖x‖² + the penalty of ``prox``. It stops
    after ``passes``·n per-sample gradients, for n samples; SVRG's extra passes count too.
    Variance-reduced methods use ``lr="auto"``. The others get cosine decay, and the best learning
    rate found by a search over whole runs.

    A run that diverges or raises an exception is reported, and the others continue. The model, the
    loader and the global random state are restored afterwards.

    Args:
        problem: The model, loss and loader.
        optimizers: A list of choices, or a dict from labels to choices. A choice is a name from
            `torch_vr` or ``torch.optim`` (``"SAGA"``, ``"torch.SGD:momentum=0.9"``), a class, or a
            pair of either and a dict of options. Options go to the constructor, except ``lr``
            (a number, "auto" or "search"), ``schedule``, ``output`` and ``full_batch``. The
            default is SGD, Adam, SVRG, LooplessSVRG, SAGA and PreconditionedSAGA.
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

    Returns:
        A result that prints as the table. It has ``logdir``, ``optimum`` and ``runs``, a dict from
        labels to runs. A run has ``status``, ``error``, ``lr``, ``search`` and ``history``. Each
        entry of ``history`` has ``gradient_evaluations``, ``seconds``, ``objective``, ``gap``,
        ``gradient_norm``, ``variance``, ``accuracy`` and ``held_out_error``.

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
    budget = math.ceil(check_number("passes", passes, above=0) * len(problem))
    weight_decay = check_number("weight_decay", weight_decay, at_least=0)
    optimum = None if optimum is None else check_number("optimum", optimum)
    choices = default_choices(prox) if optimizers is None else optimizers
    methods = resolve_methods(choices, weight_decay, prox, convex)
    with torch.inference_mode(False), borrowed(problem.model):
        seed, precise = draw_seed(generator) + 1, convex or optimum is not None
        # Training uses seed, seed + 1, ... for its epochs. Measurements use a distant seed, so that
        # they never share dropout masks with training.
        objective = Objective(problem, weight_decay, prox, precise=precise, seed=seed + 2**31)
        start = _prepare_start(objective, methods.values())
        if held_out is not None:
            held_out_score(problem.model, held_out, regression)  # fails before any log is made
        folder = numbered_folder(Path(logdir), name)
        least = None if optimum is None else known_optimum(objective, optimum, start)
        if convex and least is None:
            with borrowed(problem.model), _bar("optimum", None, verbose) as bar:
                least = find_optimum(objective, bar)
        runner = Runner(objective, start, least, held_out, regression, budget, seed)
        comparison = Comparison({}, None if least is None else least.value, folder)
        table, curves, plot = (folder / file for file in _FILES)
        for label, method in methods.items():
            comparison.runs[label] = _logged_run(runner, label, method, folder, verbose)
            table.write_text(f"{comparison}\n", encoding="utf-8")
            _curves.write_csv(comparison.runs, curves)
    written = _write_plot(comparison.runs, name, plot)
    if verbose:
        print(f"\nCurves: {curves}\n{written}\n\n{comparison}")
    _warn_if_beaten(least, comparison.runs)
    return comparison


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


def _bar(label: str, passes: float | None, verbose: bool) -> Any:
    from tqdm.auto import tqdm

    count = "{n:.0f} steps" if passes is None else "{bar} {n:.0f}/{total:.0f} passes"
    layout = f"{{desc:<12}} {count} [{{elapsed}}{{postfix}}]"
    # None turns the bar off if the output is not a terminal.
    return tqdm(desc=label, total=passes, bar_format=layout, disable=None if verbose else True)


def _logged_run(runner: Runner, label: str, method: Method, folder: Path, verbose: bool) -> Run:
    run, board = Run(), Board(run_folder(folder, label, _FILES))
    samples = len(runner.objective.problem)
    with contextlib.ExitStack() as stack:
        stack.callback(lambda: board.close(_settings(runner, method, run)))
        bar = stack.enter_context(_bar(label, runner.budget / samples, verbose))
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
            spent = min(run.history[-1].gradient_evaluations if run.history else 0, runner.budget)
            passes = f"{spent / samples:.3g}/{runner.budget / samples:.3g} passes"
            print(f"{label}: {run.status} after {passes}", file=sys.stderr)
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
        "passes": runner.budget / len(objective.problem),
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
