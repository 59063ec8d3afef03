"""The ``torch-vr`` command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import torch

from torch_vr._core.checks import check_count, check_number
from torch_vr.comparison import _datasets, _models
from torch_vr.comparison._compare import compare
from torch_vr.comparison._methods import default_choices, resolve_methods
from torch_vr.comparison._results import Comparison
from torch_vr.optim import SAG
from torch_vr.problem import FiniteSum, TensorLoader
from torch_vr.prox import L1

# Below this many samples, a pass in batches of 64 has too few steps to show a rate.
_SMALL = 10_000
_FULL_BATCH_SIZE = 1024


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
    parser = argparse.ArgumentParser(prog="torch-vr", description="Variance-reduced optimizers.")
    summary = "Run optimizers from the same start on the same batches, and log to TensorBoard."
    commands = parser.add_subparsers(dest="command", required=True)
    command = commands.add_parser("compare", help=summary, description=summary)

    add = command.add_argument_group("data").add_argument
    add(
        "--data",
        default="digits",
        help="digits (default), mnist, fashion-mnist, cifar10, or a LIBSVM file",
    )
    add("--data-dir", type=Path, metavar="FOLDER", help="where the image files are, or go")
    add("--download", action="store_true", help="let torchvision fetch images that are missing")
    add(
        "--held-out",
        type=Path,
        metavar="FILE",
        help="LIBSVM test file (default: a fifth of --data)",
    )
    add(
        "--max-features",
        type=int,
        metavar="K",
        help="keep a LIBSVM file's K most frequent features",
    )

    add = command.add_argument_group("objective").add_argument
    add("--model", choices=_models.NAMES, default="softmax", help="default: softmax")
    add(
        "--weight-decay",
        type=float,
        metavar="L2",
        help=f"default: 1e-4, or 1e-3 under {_SMALL:,} samples",
    )
    add("--l1", type=float, default=0.0, help="the factor of an L1 penalty, for proximal methods")

    add = command.add_argument_group("runs").add_argument
    add(
        "--optimizers",
        nargs="+",
        metavar="NAME[:KEY=VALUE,...]",
        help="from torch_vr or torch.optim, such as Katyusha or torch.SGD:momentum=0.9,lr=0.1 "
        f"(default: {' '.join(default_choices(None))})",
    )
    add(
        "--passes", type=float, help=f"gradients a run; default: 40, or 30 under {_SMALL:,} samples"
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


def run_comparison(options: argparse.Namespace) -> Comparison:
    """Load the data, build the problem and compare."""
    check_number("--l1", options.l1, at_least=0)
    check_number("--seed", options.seed, above=-(2**63), below=2**64)
    prox, convex = L1(options.l1) if options.l1 else None, options.model == "softmax"
    choices = options.optimizers or default_choices(prox)
    # Before the data is read, so that a typo is reported at once.
    methods = resolve_methods(choices, options.weight_decay or 1, prox, convex).values()
    device = _usable_device(options.device)
    dataset = _load(options)
    train, held_out = (
        (_models.prepare_inputs(options.model, inputs).to(device), labels.to(device))
        for inputs, labels in (dataset.train, dataset.held_out)
    )
    batch_size, weight_decay, passes = (16, 1e-3, 30) if len(train[1]) < _SMALL else (64, 1e-4, 40)
    batch_size = batch_size if options.batch_size is None else options.batch_size
    weight_decay = weight_decay if options.weight_decay is None else options.weight_decay
    # SAG's guarantee needs draws with replacement, and all runs see the same batches.
    sampling = "uniform" if any(method.kind is SAG for method in methods) else "shuffle"
    loader = TensorLoader(*train, batch_size=batch_size, sampling=options.sampling or sampling)
    torch.manual_seed(options.seed)
    model = _models.build_model(options.model, train[0].shape[1:], dataset.classes).to(device)
    print(
        f"{dataset.name}: {len(train[1]):,} samples, {len(held_out[1]):,} held out; "
        f"{options.model} with {sum(param.numel() for param in model.parameters()):,} parameters; "
        f"weight decay {weight_decay:g}; batches of {batch_size} ({loader.sampling})",
        flush=True,
    )
    return compare(
        FiniteSum(model, _models.cross_entropy, loader, full_batch_size=_FULL_BATCH_SIZE),
        choices,
        passes=passes if options.passes is None else options.passes,
        weight_decay=weight_decay,
        prox=prox,
        convex=convex,
        held_out=held_out,
        logdir=options.logdir,
        name=f"{dataset.name}-{options.model}",
    )


def _usable_device(name: str) -> torch.device:
    try:
        torch.zeros(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"cannot use --device {name}: {str(error).splitlines()[0]}") from error
    return torch.device(name)


def _load(options: argparse.Namespace) -> _datasets.Dataset:
    name = options.data.lower().replace("cifar-10", "cifar10")
    is_file, is_images = name not in _datasets.NAMES, name in _datasets.IMAGE_NAMES
    if not is_file and (options.held_out or options.max_features is not None):
        raise ValueError(f"--held-out and --max-features are for a LIBSVM file, not for {name}")
    if not is_images and (options.data_dir or options.download):
        raise ValueError(f"--data-dir and --download are for {', '.join(_datasets.IMAGE_NAMES)}")
    if is_images:
        return _datasets.load_images(name, options.data_dir, options.download)
    if not is_file:
        return _datasets.load_digits()
    if not (path := Path(options.data)).exists() or path.is_dir():
        raise ValueError(
            f"--data must be {', '.join(_datasets.NAMES)} or a LIBSVM file, and there is no file "
            f"{options.data!r}; a folder of images goes after --data-dir"
        )
    if options.max_features is not None:
        check_count("--max-features", options.max_features)
    return _datasets.load_libsvm(path, options.held_out, options.max_features)
