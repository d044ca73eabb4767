"""The optimizer's own time and memory, for a fit with many named, bounded log variables and a checkpoint."""

import argparse
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from vrpopt import Variable, VRPOptimizer

from ..harness.output import publish, table
from .race import PAGE

READINGS, EVALUATIONS = 100, 500


def measure(n: int) -> list[str]:
    rng = np.random.default_rng(1)
    matrix = 10 * rng.normal(size=(READINGS, n)) / n**0.5
    data = matrix @ np.tanh(rng.normal(size=n) / 3) * 3 + rng.normal(size=READINGS)
    start = {f"k{i}": Variable(1, 0.01, 100, log=True, prior=(1, 1)) for i in range(n)}
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.jsonl"
        options = {"combine": "squares", "sigma": 1, "max_evals": EVALUATIONS, "seed": 0}
        with VRPOptimizer(start, checkpoint=path, **options) as optimizer:
            while not optimizer.done:
                began = time.process_time()
                x = optimizer.ask()
                asking = time.process_time() - began
                residuals = matrix @ np.tanh(np.log10(list(x.values())) / 3) * 3 - data
                began = time.process_time()
                optimizer.tell(x, residuals)
                seconds.append(asking + time.process_time() - began)
        size = path.stat().st_size
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    times = np.mean(seconds), np.mean(seconds[-50:]), max(seconds)
    return [f"{n:,}", *(f"{each:.2f} s" for each in times), f"{peak / 1e6:.0f} MB", f"{size / 1e6:.0f} MB"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[2500, 5000, 10000])
    parser.add_argument("--docs", action="store_true")
    given = parser.parse_args()
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:  # for each its own peak
        rows = list(pool.map(measure, given.sizes))
    header = ["variables", "ask + tell, mean", "mean of the last 50", "longest", "peak memory", "checkpoint"]
    publish("cost", table(header, rows), given.docs, PAGE)


if __name__ == "__main__":
    main()
