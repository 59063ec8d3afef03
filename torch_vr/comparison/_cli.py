"""The ``torch-vr`` command."""

import argparse
import dataclasses
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from torch_vr._core.checks import check_count, check_number
from torch_vr.comparison import _data, _models
from torch_vr.comparison._compare import compare
from torch_vr.comparison._data import builtin
from torch_vr.comparison._held_out import Scorer
from torch_vr.comparison._methods import Choice, Method, default_choices, resolve_methods
from torch_vr.comparison._results import Comparison
from torch_vr.optim import SAG
from torch_vr.problem import FiniteSum, TensorLoader
from torch_vr.prox import L1

# Below this many samples, an epoch in batches of 64 has too few steps to show the rate of
# convergence.
_SMALL = 10_000
_FULL_BATCH_SIZE = 1024
# The maximum number of values per batch in a full pass, for when sparse rows are made dense.
_FULL_BATCH_VALUES = 2**25


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. The status is 2 for bad input, and 1 if a run raised an error."""
    options = build_parser().parse_args(arguments)
    try:
        comparison = run_comparison(options)
    except (ValueError, TypeError, OSError, ModuleNotFoundError) as error:
        print(f"torch-vr: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(f"\ntorch-vr: interrupted; the logs so far are in {options.logdir}", file=sys.stderr)
        return 130
    return int(any(run.status == "failed" for run in comparison.runs.values()))


def build_parser() -> argparse.ArgumentParser:
    """The command's arguments."""
    parser = argparse.ArgumentParser(prog="torch-vr", description="Optimizers for PyTorch.")
    summary = "Run optimizers from the same start on the same batches, and log to TensorBoard."
    commands = parser.add_subparsers(dest="command", required=True)
    command = commands.add_parser("compare", help=summary, description=summary)

    _add_data_arguments(command.add_argument_group("data").add_argument)

    add = command.add_argument_group("objective").add_argument
    add(
        "--model",
        choices=_models.NAMES,
        default="softmax",
        help="default: softmax for classes, linear for regression (either name gives both)",
    )
    add(
        "--weight-decay",
        type=float,
        metavar="L2",
        help=f"default: 1e-4, or 1e-3 under {_SMALL:,} samples",
    )
    add("--l1", type=float, default=0.0, help="the factor of an L1 penalty, for proximal methods")

    runs = command.add_argument_group("runs")
    add = runs.add_argument
    add(
        "--optimizers",
        nargs="+",
        metavar="NAME[:KEY=VALUE,...]",
        help="from torch_vr or torch.optim, such as Katyusha or torch.SGD:momentum=0.9,lr=0.1 "
        f"(default: {' '.join(default_choices(None))}; for a network also "
        "AdamW Muon WhitenedAdam)",
    )
    add_budget = runs.add_mutually_exclusive_group().add_argument
    add_budget("--seconds", type=float, help="each run's budget of training time")
    add_budget(
        "--passes",
        type=float,
        help=f"each run's budget, in epochs of SGD; default: 40, or 30 under {_SMALL:,} samples",
    )
    add("--batch-size", type=int, metavar="B", help=f"default: 64, or 16 under {_SMALL:,} samples")
    add(
        "--sampling",
        choices=("shuffle", "uniform", "batches"),
        help="default: shuffle, or uniform if SAG takes part",
    )
    add("--device", default="cpu", help="default: cpu")
    add("--seed", type=int, default=0, help="default: 0")
    add("--logdir", type=Path, default=Path("runs"), metavar="FOLDER", help="default: runs")
    return parser


def _add_data_arguments(add: Any) -> None:
    add(
        "--data",
        default="digits",
        help="digits (default), mnist, fashion-mnist, cifar10; a CSV, TSV, .npz or LIBSVM file; "
        "or a folder with a subfolder of images for each class",
    )
    add(
        "--target", metavar="COLUMN", help="what to predict: a column's name or number, or an array"
    )
    add("--task", choices=("classification", "regression"), help="default: judged by the target")
    add("--held-out", type=Path, metavar="PATH", help="test data (default: a fifth of --data)")
    columns = {"nargs": "+", "action": "extend", "metavar": "COLUMN"}
    add("--ignore", **columns, help="columns or arrays to leave out")
    add("--categorical", **columns, help="columns to read as categories, whatever they hold")
    add(
        "--numeric",
        **columns,
        help="columns to keep as numbers, even if they look like identifiers",
    )
    add("--missing", nargs="+", metavar="WORD", help="what stands for no value in columns of text")
    add("--quotes", choices=("cells", "text"), help="whether quotation marks enclose cells")
    add("--decimal", choices=(".", ","), metavar="MARK", help=". or , where 1.234 is ambiguous")
    add("--image-size", type=int, metavar="SIDE", help="resize a folder's images to SIDE × SIDE")
    add(
        "--max-features",
        type=int,
        metavar="K",
        help="keep a LIBSVM file's K most frequent features",
    )
    add(
        "--index-shift",
        type=int,
        choices=(-1, 0, 1),
        help="add this to a held-out LIBSVM file's indices (default: judged by the samples)",
    )
    add("--data-dir", type=Path, metavar="FOLDER", help="where a named data set's files are, or go")
    add("--download", action="store_true", help="let torchvision fetch images that are missing")


def run_comparison(options: argparse.Namespace) -> Comparison:
    """Load the data, build the problem and compare."""
    check_number("--l1", options.l1, at_least=0)
    check_number("--seed", options.seed, above=-(2**63), below=2**64)
    prox, convex = L1(options.l1) if options.l1 else None, options.model in _models.LINEAR_NAMES
    # Before the data is read, so that a typo is reported at once.
    methods = resolve_methods(
        options.optimizers or default_choices(prox, not convex),
        options.weight_decay or 1,
        prox,
        convex,
    )
    device, notes = _usable_device(options.device), _data.Notes()
    dataset = _load(options, notes)
    kind = options.model if not convex else "linear" if dataset.regression else "softmax"
    small = len(dataset.train[1]) < _SMALL
    batch_size, weight_decay, passes = (16, 1e-3, 30) if small else (64, 1e-4, 40)
    batch_size = batch_size if options.batch_size is None else options.batch_size
    weight_decay = weight_decay if options.weight_decay is None else options.weight_decay
    # SAG's guarantee needs draws with replacement, and all runs see the same batches.
    sampling = "uniform" if any(method.kind is SAG for method in methods.values()) else "shuffle"
    sampling = options.sampling or sampling
    torch.manual_seed(options.seed)
    problem, held_out = _build_problem(dataset, kind, device, batch_size, sampling)
    parameters = sum(param.numel() for param in problem.model.parameters())
    _say(
        f"{dataset.name}: {len(problem):,} samples, {len(dataset.held_out[1]):,} held out; "
        f"{kind} with {parameters:,} parameters; weight decay {weight_decay:g}; "
        f"batches of {batch_size} ({sampling})",
        notes,
    )
    return compare(
        problem,
        [_choice(label, method, dataset) for label, method in methods.items()],
        passes=passes if options.passes is None else options.passes,
        seconds=options.seconds,
        weight_decay=weight_decay,
        prox=prox,
        convex=convex,
        held_out=held_out,
        regression=dataset.regression,
        logdir=options.logdir,
        name=f"{dataset.name}-{kind}",
    )


def _build_problem(
    dataset: _data.Dataset, kind: str, device: torch.device, batch_size: int, sampling: str
) -> tuple[FiniteSum, Any]:
    """The training problem, and the held-out score as a function of the model."""
    model = _models.build_model(kind, dataset).to(device)
    train, held_out = (
        (inputs.to(device), labels.to(device))
        for inputs, (_, labels) in zip(
            _models.prepare_inputs(kind, dataset), (dataset.train, dataset.held_out), strict=True
        )
    )
    size = _FULL_BATCH_SIZE
    if dataset.sparse is not None:
        size = min(size, _FULL_BATCH_VALUES // dataset.shape[0])
    problem = FiniteSum(
        model,
        _models.squared_error if dataset.regression else _models.cross_entropy,
        TensorLoader(*train, batch_size=batch_size, sampling=sampling),
        full_batch_size=size,
    )
    batches = list(zip(*(part.split(size) for part in held_out), strict=True))
    scorer, scale = (
        Scorer(batches, "held_out_error" if dataset.regression else "accuracy"),
        dataset.target_scale,
    )
    return problem, lambda model: scale * scorer(model)


def _choice(label: str, method: Method, dataset: _data.Dataset) -> Choice:
    """Set ``fixed_inputs`` for sparse data, whose inputs a gradient table would store densely."""
    unset = method.accepts("fixed_inputs") and "fixed_inputs" not in method.options
    by_sample = method.options.get("table_rows") != "batch"
    is_wide = dataset.sparse is not None
    return (label, {"fixed_inputs": True}) if is_wide and unset and by_sample else label


def _say(summary: str, notes: _data.Notes) -> None:
    text = "\n  ".join([summary, *notes.done])
    # Escape characters that the terminal cannot encode, so that a column name cannot crash the
    # command.
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    for doubt in notes.doubts:
        print(f"torch-vr: warning: {doubt}", file=sys.stderr)


def _usable_device(name: str) -> torch.device:
    try:
        torch.zeros(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"cannot use --device {name}: {str(error).splitlines()[0]}") from error
    return torch.device(name)


def _load(options: argparse.Namespace, notes: _data.Notes) -> _data.Dataset:
    fields = dataclasses.fields(_data.Request)
    request = _data.Request(**{field.name: getattr(options, field.name) for field in fields})
    name = options.data.lower().replace("cifar-10", "cifar10")
    if name not in builtin.IMAGE_NAMES and (options.data_dir or options.download):
        raise ValueError(
            f"--data-dir and --download are for {', '.join(builtin.IMAGE_NAMES)}: name one of "
            "those, or your own file or folder, after --data"
        )
    if name in builtin.NAMES:
        if request.task == "classification":
            request = dataclasses.replace(request, task=None)
        _data.check_suits(request, name)
        if name in builtin.IMAGE_NAMES:
            return builtin.load_images(name, options.data_dir, options.download)
        return builtin.load_digits()
    if not (path := Path(options.data)).exists():
        raise ValueError(
            f"there is no file {options.data!r}: --data takes a file, a folder of images, or one "
            f"of {', '.join(builtin.NAMES)}"
        )
    for option, count in (
        ("--max-features", request.max_features),
        ("--image-size", request.image_size),
    ):
        if count is not None:
            check_count(option, count)
    return _data.load_file(path, request, notes)
