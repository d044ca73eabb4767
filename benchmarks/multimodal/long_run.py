"""The time for an ask and a tell of the global search as a run grows to 100,000 evaluations."""

import tempfile
import time
from pathlib import Path

import numpy as np

from vrpopt import VRPOptimizer

from ..harness.output import table
from ..long_run import reference_seconds
from ..problems.multimodal import bbob
from .session import read_options, report

PROBLEM = "bbob15-6-i1"  # Rastrigin's function never runs out of new minima.
EVALUATIONS, BLOCK = 100_000, 500
STRETCHES = ((1_000, 10_000), (10_000, 30_000), (30_000, 80_000), (80_000, 100_000))


def main() -> None:
    options = read_options(__doc__)
    problem = next(each for each in bbob(1) if each.name == PROBLEM).problem(0, EVALUATIONS)
    bounds = list(zip(problem.lower, problem.upper, strict=True))
    asks, tells, references = np.zeros((3, EVALUATIONS // BLOCK))
    with tempfile.TemporaryDirectory() as folder:
        settings = {"search": "global", "max_evals": EVALUATIONS, "checkpoint": Path(folder, "run.jsonl")}
        with VRPOptimizer(problem.x0, problem.step, bounds=bounds, seed=0, **settings) as optimizer:
            for block in range(len(asks)):
                for _ in range(BLOCK):
                    began = time.process_time()
                    x = optimizer.ask()
                    asked = time.process_time()
                    optimizer.tell(x, problem.f(x))
                    asks[block] += asked - began
                    tells[block] += time.process_time() - asked
                references[block] = reference_seconds()

    parts = [slice(first // BLOCK, last // BLOCK) for first, last in STRETCHES]
    costs = np.array(
        [[times[part].sum() / references[part].sum() for times in (asks, tells)] for part in parts]
    )
    rows = (
        [f"{first:,} to {last:,}", f"{1e3 * asks[part].mean() / BLOCK:.2f}", *(f"{r:.2f}" for r in ratios)]
        for (first, last), part, ratios in zip(STRETCHES, parts, costs / costs[0], strict=True)
    )
    header = ["evaluations", "CPU ms for an ask", "ask, as a ratio", "tell with its checkpoint, as a ratio"]
    report(options, "long-run", table(header, rows))


if __name__ == "__main__":
    main()
