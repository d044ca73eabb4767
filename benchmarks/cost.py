"""The optimizer's own time per evaluation, beside COBYQA's, and its memory. Needs Linux or macOS."""

import argparse
import math
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np

from .harness.ours import Ours
from .harness.output import RESULTS, publish, table
from .harness.trial import EXACT, Run, Solver
from .peers.local import PEERS
from .problems.synthetic import rosenbrock

SIZES = (2, 5, 10, 20, 50, 100, 200, 300)
MAX_COBYQA_N = 100
BUDGET_PER_VARIABLE = 10  # enough for the fit to reach its full size
MIN_BUDGET = 400
RSS_UNIT = 1 if sys.platform == "darwin" else 1024  # bytes


def seconds_per_evaluation(solver: Solver, n: int) -> float:
    """CPU time between evaluations on Rosenbrock's function, once the opening 2n + 1 are past."""
    problem = rosenbrock(n)
    entered, left = [], []

    def timed(x: np.ndarray) -> float:
        entered.append(time.process_time())
        value = problem.f(x)
        left.append(time.process_time())
        return value

    budget = max(BUDGET_PER_VARIABLE * n, MIN_BUDGET)
    record = Run(solver, replace(problem, f=timed, budget=budget), EXACT, 0, -math.inf).perform()
    if record.error:
        raise RuntimeError(f"{solver.label} raised {record.error} at n = {n}")
    return float(np.mean(np.subtract(entered[1:], left[:-1])[2 * n :]))


def measure(method: str, n: int) -> tuple[float, float, float]:
    """Our time, the growth of the process's peak memory, and COBYQA's time. Wants a fresh process."""
    solver = Ours(method).solver
    seconds_per_evaluation(solver, 2)  # loads the code, which is not the search's memory
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    ours = seconds_per_evaluation(solver, n)
    growth = RSS_UNIT * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
    return ours, growth, seconds_per_evaluation(PEERS["cobyqa"], n) if n <= MAX_COBYQA_N else math.nan


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES, metavar="N")
    parser.add_argument("--method", default="model", help="vrpopt's method, by name")
    parser.add_argument("--docs", action="store_true", help="also write the table into benchmarks/results")
    options = parser.parse_args()
    rows = []
    for n in options.sizes:
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            ours, memory, cobyqa = fresh.submit(measure, options.method, n).result()
        comparison = ["", ""] if math.isnan(cobyqa) else [f"{1e3 * cobyqa:.3g}", f"{ours / cobyqa:.2f}"]
        rows.append([n, f"{memory / 1e6:.0f}", f"{1e3 * ours:.3g}", *comparison])
    header = ["n", "memory, MB", "ask + tell, ms", "COBYQA, ms", "ratio"]
    publish("cost", table(header, rows), options.docs, RESULTS / "cost.md")


if __name__ == "__main__":
    main()
