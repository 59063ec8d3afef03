"""The time and memory of the default ``torch-vr compare``, and the README's plot of it.

Run ``python -m benchmarks.demo [digits] [fashion]``.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from benchmarks.harness import FASHION, ROOT, run_sections, write_table

GAP = "grads/1 log10 gap"
COLOURS = {
    "SGD": "#555555",
    "Adam": "#a0a0a0",
    "SVRG": "#0072b2",
    "LooplessSVRG": "#009e73",
    "SAGA": "#d55e00",
    "PreconditionedSAGA": "#cc79a7",
}


def run_command(*arguments):
    """Run the command in a new process; return seconds, CPU seconds, peak MB and the gap curves."""
    with tempfile.TemporaryDirectory() as logs:
        command = [sys.executable, "-m", "torch_vr", "compare", "--logdir", logs, *arguments]
        start = time.perf_counter()
        with subprocess.Popen(command) as process:
            _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        if status:
            raise SystemExit(f"{' '.join(command)} failed")
        (folder,) = Path(logs).iterdir()
        curves = {
            name: EventAccumulator(str(folder / name)).Reload().Scalars(GAP) for name in COLOURS
        }
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return seconds, usage.ru_utime + usage.ru_stime, round(megabytes), curves


def plot(curves):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.2, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, events in curves.items():
        tuned = name in ("SGD", "Adam")
        axes.semilogy(
            [event.step for event in events],
            [10**event.value for event in events],
            color=COLOURS[name],
            linewidth=1.6 if tuned else 2.2,
            label=f"{name}, tuned, with decay" if tuned else f"{name}, defaults",
        )
    axes.set(xlabel="gradient evaluations, snapshots included", ylabel="gap to the optimum")
    axes.set_title("Softmax regression on digits, in float32", loc="left")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.margins(x=0)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower left", frameon=False, fontsize=9)
    figure.savefig(ROOT / "docs" / "images" / "convergence.png", dpi=120)


def digits():
    seconds, _, megabytes, curves = zip(*(run_command() for _ in range(2)), strict=True)
    row = ["`torch-vr compare`", min(seconds), max(seconds), max(megabytes)]
    write_table("demo-digits", ["Command", "Fastest (s)", "Slowest (s)", "Peak (MB)"], [row])
    plot(curves[0])


def fashion():
    _, cpu, megabytes, _ = run_command("--data", "fashion-mnist", "--data-dir", str(FASHION))
    row = ["`torch-vr compare --data fashion-mnist`", cpu, megabytes]
    write_table("demo-fashion", ["Command", "CPU time (s)", "Peak (MB)"], [row])


def main():
    run_sections(digits, fashion)


if __name__ == "__main__":
    main()
