"""Time per evaluation and memory as a run grows tenfold, with and without a checkpoint."""

import argparse
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import psutil

from vrpopt import VRPOptimizer
from vrpopt.methods import METHODS

from .harness.output import table

N = 10
BLOCKS = 200  # a run is timed in this many pieces
NOISE = 0.01


def reference_seconds() -> float:
    """A fixed piece of work. Times are divided by it, since a shared machine's speed drifts during a run."""
    x = np.ones(N)
    began = time.process_time()
    for _ in range(2000):
        x = x.copy()
    return time.process_time() - began


def measure(method: str, evaluations: int, with_checkpoint: bool) -> list[str]:
    """Ask and tell on a noisy quadratic, far beyond convergence. Wants a fresh process."""
    rng, weights = np.random.default_rng(0), np.logspace(0, 3, N)
    size = evaluations // BLOCKS
    seconds, references, memory = np.empty((3, BLOCKS))
    with tempfile.TemporaryDirectory() as folder:
        checkpoint = Path(folder, "run.jsonl") if with_checkpoint else None
        with VRPOptimizer(np.ones(N), method=method, seed=0, checkpoint=checkpoint) as optimizer:
            for block in range(BLOCKS):
                noise = rng.normal(0, NOISE, size)
                began = time.process_time()
                for error in noise:
                    x = optimizer.ask()
                    optimizer.tell(x, weights @ x**2 + error)
                seconds[block] = time.process_time() - began
                references[block] = reference_seconds()
                memory[block] = psutil.Process().memory_info().rss

    tenth, half = BLOCKS // 10, BLOCKS // 2
    early, late = slice(tenth // 2, tenth + tenth // 2), slice(-tenth, None)
    growth = (seconds[late].sum() / references[late].sum()) / (seconds[early].sum() / references[early].sum())
    return [
        method,
        "yes" if with_checkpoint else "no",
        f"{1e6 * seconds[early].mean() / size:.0f}",
        f"{growth:.2f}",
        f"{(memory[half] - memory[tenth]) / ((half - tenth) * size):.0f}",
        f"{(memory[-1] - memory[half]) / ((BLOCKS - 1 - half) * size):.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=100_000)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    arguments = parser.parse_args()
    total = arguments.evaluations
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = [
            pool.submit(measure, method, total, with_checkpoint).result()
            for method in arguments.methods
            for with_checkpoint in (False, True)
        ]
    header = [
        "method",
        "checkpoint",
        f"CPU µs per evaluation at {total // 10:,}",
        f"at {total:,}, as a ratio",
        "bytes per evaluation, first half",
        "second half",
    ]
    print(table(header, rows))


if __name__ == "__main__":
    main()
