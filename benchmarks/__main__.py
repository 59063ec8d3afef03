"""Run every benchmark, or those named, each in a process of its own.

The tables go into the pages of docs/benchmarks, and the plots into docs/images.
"""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

# These use one thread and report no wall time, so two run at once. The others run alone.
UNTIMED = ["demo fashion", "untuned", "convex"]
TIMED = [
    "real",
    "reduction",
    "optimizers",
    "demo digits",
    "steps",
    "linear",
    "linalg",
    "svd",
    "games",
    "maxcut",
]


def fails(job):
    topic, *sections = job.split()
    start = time.perf_counter()
    code = subprocess.run([sys.executable, "-m", f"benchmarks.{topic}", *sections]).returncode
    print(f"{job}: {time.perf_counter() - start:.0f} s", flush=True)
    return code != 0


def main():
    topics = sorted({job.split()[0] for job in UNTIMED + TIMED})
    wanted, failed = sys.argv[1:] or topics, []
    if unknown := [topic for topic in wanted if topic not in topics]:
        sys.exit(f"unknown benchmarks {unknown}: choose from {', '.join(topics)}")
    for jobs, at_once in ((UNTIMED, 2), (TIMED, 1)):
        jobs = [job for job in jobs if job.split()[0] in wanted]
        with ThreadPoolExecutor(at_once) as pool:
            failed += [job for job, bad in zip(jobs, pool.map(fails, jobs), strict=True) if bad]
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
