"""Run every benchmark, or those named, each in a process of its own.

The tables go to docs/results and the plots to docs/images.
"""

import subprocess
import sys

TOPICS = ["optimizers", "untuned", "deep", "demo", "steps", "linear", "linalg", "games", "maxcut"]


def main():
    if unknown := [topic for topic in sys.argv[1:] if topic not in TOPICS]:
        sys.exit(f"unknown benchmarks {unknown}: choose from {', '.join(TOPICS)}")
    failed = [
        topic
        for topic in sys.argv[1:] or TOPICS
        if subprocess.run([sys.executable, "-m", f"benchmarks.{topic}"]).returncode
    ]
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
