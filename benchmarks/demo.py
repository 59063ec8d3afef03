"""The time and memory of the default ``torch-vr compare``, and the manual's plot of it.

Run ``python -m benchmarks.demo [digits] [fashion]``.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from benchmarks.harness import FASHION, run_sections, write_table
from benchmarks.plots import draw_gaps

GAP = "grads/1 log10 gap"
METHODS = "SGD", "Adam", "SVRG", "LooplessSVRG", "SAGA", "PreconditionedSAGA"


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
        events = {n: EventAccumulator(str(folder / n)).Reload().Scalars(GAP) for n in METHODS}
    curves = {name: [(e.step, 10**e.value) for e in found] for name, found in events.items()}
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return seconds, usage.ru_utime + usage.ru_stime, round(megabytes), curves


def digits():
    seconds, _, megabytes, curves = zip(*(run_command() for _ in range(3)), strict=True)
    row = ["`torch-vr compare`", statistics.median(seconds), max(megabytes)]
    write_table("demo-digits", ["Command", "Seconds", "Peak memory, MB"], [row])
    draw_gaps(curves[0])


def fashion():
    os.environ["OMP_NUM_THREADS"] = "1"
    _, cpu, megabytes, _ = run_command("--data", "fashion-mnist", "--data-dir", str(FASHION))
    row = ["`torch-vr compare --data fashion-mnist`", cpu, megabytes]
    write_table("demo-fashion", ["Command", "CPU seconds", "Peak memory, MB"], [row])


def main():
    run_sections(digits, fashion)


if __name__ == "__main__":
    main()
