"""What `vrpopt run` adds to a simulator's own time: python -m benchmarks.runner_overhead

It needs `sh`, `echo`, `sleep` and a `date` that knows %N, and should have the machine to itself.
"""

from __future__ import annotations

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from vrpopt import VRPOptimizer
from vrpopt.methods import DEFAULT_METHOD

WORKERS = 8
LIGHT_METHOD = "store"  # its own arithmetic, which is counted against the runner, takes microseconds

# The objective is a long curved valley, so that no run converges before its budget is used.
STUDY = """
variables = {{ a = -1, b = 1, c = -1, d = 1 }}
[simulator]
command = {command}
parameters = "json"
timeout = 60
[objective]
minimize = "value + (1 - a)^2 + 1e4 * ((b - a^2)^2 + (c - b^2)^2 + (d - c^2)^2)"
[run]
max_evals = {evaluations}
workers = {workers}
method = "{method}"
seed = 0
"""
TRIVIAL = ["echo", "0.5"]
ONE_SECOND = ["sh", "-c", 'start=$(date +%s.%N); sleep 1; echo "$start $(date +%s.%N)" > span; echo 0.5']


def run_study(folder: Path, **settings: object) -> Path:
    """The folder of the results."""
    study = folder / "study.toml"
    study.write_text(STUDY.format(**settings))
    results = study.with_suffix(".vrpopt")
    shutil.rmtree(results, ignore_errors=True)
    with (folder / "printed.txt").open("w") as log:
        subprocess.run([sys.executable, "-m", "vrpopt", "run", study], stdout=log, stderr=log, check=True)
    return results


def time_bare(evaluations: int) -> float:
    began = time.perf_counter()
    for _ in range(evaluations):
        float(subprocess.run(TRIVIAL, capture_output=True, check=True).stdout)
    return (time.perf_counter() - began) / evaluations


def time_runner(folder: Path, evaluations: int) -> float:
    """From the first result's arrival in the checkpoint to the last's, for each evaluation between."""
    results = run_study(folder, command=TRIVIAL, evaluations=evaluations, workers=1, method=LIGHT_METHOD)
    history = VRPOptimizer.load(results / "checkpoint.jsonl").history
    return (history[-1].time - history[0].time) / (len(history) - 1)


def measure_busy(folder: Path, rounds: int) -> tuple[float, float]:
    """By the simulations' own clocks: their share of the workers' time, and the wait for the first."""
    began = time.time()
    results = run_study(
        folder, command=ONE_SECOND, evaluations=WORKERS * rounds, workers=WORKERS, method=DEFAULT_METHOD
    )
    spans = [tuple(map(float, path.read_text().split())) for path in results.glob("evaluations/*/span")]
    first, last = min(start for start, _ in spans), max(end for _, end in spans)
    return sum(end - start for start, end in spans) / (WORKERS * (last - first)), first - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=200, help="of the trivial program, in each repeat")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--rounds", type=int, default=20, help="one-second simulations for each worker")
    parser.add_argument("--folder", help="on the disk to measure; by default the temporary folder")
    options = parser.parse_args()

    print(f"{os.cpu_count()} cores, load average {os.getloadavg()[0]:.1f}")
    with tempfile.TemporaryDirectory(dir=options.folder) as name:
        folder = Path(name)
        pairs = [
            (time_bare(options.evaluations), time_runner(folder, options.evaluations))
            for _ in range(options.repeats)
        ]
        busy, wait = measure_busy(folder, options.rounds)
    bare, runner = (1e3 * statistics.median(times) for times in zip(*pairs, strict=True))
    print(f"subprocess.run  {bare:.2f} ms for each evaluation")
    print(f"vrpopt run      {runner:.2f} ms: {runner - bare:+.2f} ms, {runner / bare:.1f} times")
    print(f"{WORKERS} workers       busy {busy:.1%} of the time, after {wait:.1f} s of start-up")


if __name__ == "__main__":
    main()
