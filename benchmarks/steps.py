"""What one step costs: ``python -m benchmarks.steps [section ...]``."""

import functools

import torch
from torch.profiler import ProfilerActivity, profile

import torch_vr
from benchmarks.harness import median_seconds, run_sections, write_table


def settle_allocator():
    """Make glibc keep freed blocks, so that a peer's temporaries do not pay for page faults."""
    torch.ones(7_500_000)


def with_gradients(shapes):
    params = [torch.randn(shape) for shape in shapes]
    for param in params:
        param.grad = torch.randn_like(param)
    return params


def sgd():
    from torchvision.models import resnet18

    with torch.device("meta"):
        shapes = [param.shape for param in resnet18().parameters()]
    params, rows = with_gradients(shapes), []
    for name, options in {
        "plain": {},
        "momentum": {"momentum": 0.9},
        "momentum, weight decay": {"momentum": 0.9, "weight_decay": 1e-4},
        "Nesterov, weight decay": {"momentum": 0.9, "weight_decay": 1e-4, "nesterov": True},
    }.items():
        steps = {
            "ours": torch_vr.SGD(params, 1e-4, **options).step,
            "torch": torch.optim.SGD(params, 1e-4, foreach=True, **options).step,
        }
        ours, theirs = median_seconds(steps, repeats=41).values()
        rows.append([name, ours * 1e3, theirs * 1e3, ours / theirs])
    write_table("steps-sgd", ["Settings", "torch_vr (ms)", "torch foreach (ms)", "Ratio"], rows)


def entropic_steps(shape, dim=-1):
    """The bare formula and each method's step, from the same logits and with the same gradient."""
    logits, gradient = torch.randn(shape), 2 * torch.rand(shape) - 1
    steps = {"bare softmax": lambda: torch.softmax(logits - 1e-3 * gradient, dim)}
    for name, make in {
        "MirrorDescent": lambda p: torch_vr.MirrorDescent(
            p, 1e-3, geometry=torch_vr.geometry.Entropy(dim)
        ),
        "Hedge": lambda p: torch_vr.Hedge(p, 1e-3, dim=dim),
        "MultiplicativeWeights": lambda p: torch_vr.MultiplicativeWeights(p, 1e-3, dim=dim),
        "AdaHedge": lambda p: torch_vr.Hedge(p, dim=dim),
    }.items():
        weights = logits.softmax(dim)
        weights.grad = gradient
        steps[name] = make([weights]).step
    return steps


def entropic():
    rows = []
    for dim in (-1, 0):
        steps = entropic_steps((1000, 1000), dim)
        bare = steps.pop("bare softmax")
        for name, step in steps.items():
            # In pairs, so that the other methods do not push this one's state out of the cache.
            ours, theirs = median_seconds({name: step, "bare": bare}, repeats=41).values()
            rows.append([name, dim, ours * 1e3, theirs * 1e3, ours / theirs])
    write_table("steps-entropic", ["Method", "dim", "Step (ms)", "Bare (ms)", "Ratio"], rows)


def coordinate_steps(A):
    """One coordinate step on ‖Ax − 1‖²/2: from a running residual, and from autograd."""
    columns, residual = A.T.contiguous(), -torch.ones(len(A))
    make = functools.partial(torch_vr.CoordinateDescent, lipschitz=A.square().sum(0))
    cheap = make(
        [torch.zeros(A.shape[1])],
        partial=lambda x, i: columns[i] @ residual,
        on_move=lambda x, i, change: residual.addcmul_(columns[i], change),
    )
    x = torch.zeros(A.shape[1], requires_grad=True)
    plain = make([x])

    def with_backward():
        plain.zero_grad()
        ((A @ x - 1).square().sum() / 2).backward()
        plain.step()

    return cheap.step, with_backward


def coordinate():
    rows = []
    for columns in (1000, 10_000):
        cheap, plain = (
            median_seconds({"step": step}, repeats=41)["step"]
            for step in coordinate_steps(torch.randn(2000, columns))
        )
        rows.append([f"2,000 × {columns:,}", round(cheap * 1e6), round(plain * 1e6)])
    write_table("steps-coordinate", ["Least squares", "`partial` (µs)", "`.grad` (µs)"], rows)


def peak_megabytes(call):
    """The most that ``call`` holds at once in tensors of its own."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as record:
        call()
    events = [e for e in record.profiler.kineto_results.events() if e.name() == "[memory]"]
    sizes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    return round(torch.tensor([0, *sizes]).cumsum(0).max().item() / 1e6)


def scale():
    """Ten times the usual sizes."""
    rows = []

    def measure(problem, steps):
        seconds = median_seconds(steps, repeats=5)
        rows.extend([problem, n, seconds[n] * 1e3, peak_megabytes(s)] for n, s in steps.items())

    measure("10,000 × 1,000", entropic_steps((10_000, 1000)))
    params = with_gradients([(1170, 1000)] * 100)
    options = {"lr": 1e-4, "momentum": 0.9, "weight_decay": 1e-4}
    measure("117M parameters", {"torch SGD": torch.optim.SGD(params, foreach=True, **options).step})
    measure("117M parameters", {"SGD": torch_vr.SGD(params, **options).step})
    write_table("steps-scale", ["Size", "Method", "Step (ms)", "Peak temporaries (MB)"], rows)


def endurance(rounds=1_000_000):
    """One expert loses for half the rounds, and then the other: they should end level."""
    rows, first = [], torch.tensor([0.7, 0.0])
    for kind in (torch_vr.MirrorDescent, torch_vr.Hedge, torch_vr.MultiplicativeWeights):
        weights = torch.full((2,), 0.5)
        optimizer = kind([weights], 0.1)
        for losses in (first, first.flip(0)):
            weights.grad = losses
            for _ in range(rounds // 2):
                optimizer.step()
        rows.append([kind.__name__, *(f"{value:.6g}" for value in (*weights, weights.sum()))])
    write_table("steps-endurance", ["Method", "First weight", "Second weight", "Sum"], rows)


def main():
    settle_allocator()
    run_sections(sgd, entropic, coordinate, scale, endurance)


if __name__ == "__main__":
    main()
