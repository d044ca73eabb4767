"""The optimizer's own time with many outputs or constraints, beside DFO-LS's; its memory and checkpoint."""

import argparse
import math
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

import vrpopt

from ..harness.output import RESULTS, publish, table
from ..harness.trial import EXACT, Run
from ..peers.least_squares import DFOLS
from ..problems.classic import rosenbrock
from ..problems.problem import Constraints, Outputs, Problem, usual_step

N = 20
SIZES = (100, 1000, 10_000)
EVALUATIONS = 200
OPENING = 2 * N + 1  # evaluations that are not timed, since they need no model
RIPPLE = 0.1
# Each constraint holds two neighbouring variables in a disc. Half of the discs exclude the minimum.
SQUARED_RADII = np.linspace(1, 3, 10)


def fit(size: int) -> Problem:
    """Rosenbrock's residuals spread over this many outputs, and ripples that give these their full rank."""
    rng, x0 = np.random.default_rng(0), np.zeros(N)
    spread = np.linalg.qr(rng.normal(size=(size, len(rosenbrock(x0)))))[0]
    waves = rng.normal(size=(size, N)) / math.sqrt(N)
    outputs = Outputs(lambda x: spread @ rosenbrock(x) + RIPPLE * np.sin(waves @ (x - 1)) / math.sqrt(size))
    return Problem(f"spread-{size}", outputs.f, x0, usual_step(x0), EVALUATIONS, outputs=outputs)


def with_discs(problem: Problem) -> Problem:
    discs = Constraints(
        lambda x: x[::2] ** 2 + x[1::2] ** 2 - SQUARED_RADII, np.zeros(len(SQUARED_RADII), dtype=bool)
    )
    return replace(problem, constraints=discs)


def search(problem: Problem, seed: int, combine: str | None) -> tuple[vrpopt.VRPOptimizer, float]:
    """The optimizer at the end of the budget, and its mean CPU time for an ask and a tell."""
    evaluate, constraints = problem.outputs.simulate if combine else problem.f, problem.constraints
    count = len(constraints.is_equality) if constraints else 0
    optimizer = vrpopt.VRPOptimizer(problem.x0, problem.step, combine=combine, n_constraints=count, seed=seed)
    times = []
    for _ in range(problem.budget):
        start = time.process_time()
        x = optimizer.ask()
        asking = time.process_time() - start
        y, c = evaluate(x), constraints.nonlinear(x) if constraints else None
        start = time.process_time()
        optimizer.tell(x, y, constraints=c)
        times.append(asking + time.process_time() - start)
    return optimizer, float(np.mean(times[OPENING:]))


def our_time(problem: Problem, seeds: range, combine: str | None = "squares") -> float:
    return float(np.mean([search(problem, seed, combine)[1] for seed in seeds]))


def dfols_time(problem: Problem) -> float:
    """Its mean CPU time between two evaluations."""
    entered, left = [], []

    def timed(x: np.ndarray) -> np.ndarray:
        entered.append(time.process_time())
        outputs = problem.outputs.simulate(x)
        left.append(time.process_time())
        return outputs

    record = Run(DFOLS, replace(problem, outputs=Outputs(timed)), EXACT, 0, -math.inf).perform()
    if record.error:
        raise RuntimeError(f"{DFOLS.label} raised {record.error} on {problem.name}")
    return float(np.mean(np.subtract(entered[1:], left[:-1])[OPENING:]))


def footprint(problem: Problem) -> tuple[int, int]:
    """Bytes at the peak of a search, as Python and NumPy allocate them, and in the checkpoint at its end."""
    tracemalloc.start()
    optimizer, _ = search(problem, 0, "squares")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    with tempfile.TemporaryDirectory() as folder:
        optimizer.save(Path(folder, "run.json"))
        return peak, sum(path.stat().st_size for path in Path(folder).iterdir())


def by_outputs(sizes: list[int], seeds: range) -> str:
    rows, first = [], None
    for problem, size in zip(map(fit, sizes), sizes, strict=True):
        ours, theirs = our_time(problem, seeds), dfols_time(problem)
        first = first or ours
        times = [f"{1e3 * ours:.3g}", f"{ours / first:.1f}", f"{1e3 * theirs:.3g}", f"{ours / theirs:.2f}"]
        rows.append([f"{size:,}", *times, *(f"{amount / 1e6:.3g}" for amount in footprint(problem))])
    header = ["outputs", "ask + tell, ms", "over the first row", "DFO-LS, ms", "over DFO-LS"]
    return table([*header, "memory, MB", "checkpoint, MB"], rows)


def by_constraints(size: int, seeds: range) -> str:
    problem, rows = fit(size), []
    for told, combine in {"the value": None, f"{size:,} outputs": "squares"}.items():
        free, held = (our_time(each, seeds, combine) for each in (problem, with_discs(problem)))
        rows.append([told, f"{1e3 * free:.3g}", f"{1e3 * held:.3g}", f"{held / free:.1f}"])
    return table(["told", "no constraints, ms", f"{len(SQUARED_RADII)} constraints, ms", "ratio"], rows)


def at_least(limit: int) -> Callable[[str], int]:
    def count(text: str) -> int:
        if int(text) < limit:
            raise argparse.ArgumentTypeError(f"must be at least {limit}")
        return int(text)

    return count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--outputs", nargs="+", type=at_least(2 * N), default=SIZES, metavar="M")
    parser.add_argument("--seeds", type=at_least(1), default=5, help="how many (default: 5)")
    parser.add_argument("--docs", action="store_true", help="also write the tables into benchmarks/results")
    options = parser.parse_args()
    seeds = range(options.seeds)
    search(replace(fit(2 * N), budget=OPENING + N), 0, "squares")  # This loads the code.
    publish("fit-cost", by_outputs(options.outputs, seeds), options.docs, RESULTS / "cost.md")
    publish("constraint-cost", by_constraints(options.outputs[0], seeds), options.docs, RESULTS / "cost.md")


if __name__ == "__main__":
    main()
