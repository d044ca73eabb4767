"""Whether a Hessian that is marked reliable is within 10% of the truth, how often one is, and at what cost.

Each problem is searched until the method stops or the budget ends, and then measured.
"""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np
import scipy.linalg

import vrpopt

from .harness.output import RESULTS, publish, table
from .harness.session import Session, shared_options
from .harness.suites import SUITES
from .harness.trial import Mode
from .problems.problem import Problem

PAGE = RESULTS / "curvature.md"
TITLES = {"smooth": "exact", "digits": "six digits", "noise": "0.1% noise"}
TOLERANCE = 0.1

# The reference is taken over lengths from a step down to 1e-9 steps, and must settle somewhere between.
REFERENCE_LENGTHS = 4.0 ** -np.arange(16)
REFERENCE_TOLERANCE = 0.01


@dataclass(frozen=True)
class Run:
    problem: Problem
    searched: int  # evaluations
    measured: int
    reliable: bool
    error: float
    rough_error: float  # of the method's own estimate, before the measurement
    message: str


def relative_error(estimate: np.ndarray, truth: np.ndarray) -> float:
    """In the worst direction."""
    eigenvalues, vectors = np.linalg.eigh(truth)
    if not eigenvalues.all():
        return math.inf
    whitening = vectors / np.sqrt(np.abs(eigenvalues))
    return float(np.linalg.norm(whitening.T @ (estimate - truth) @ whitening, 2))


def differences(f: Callable[[np.ndarray], float], x: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """basisᵀ H basis by the four-point formula, which vrpopt does not use."""
    matrix = np.diag([f(x + 2 * u) + f(x - 2 * u) - 2 * f(x) for u in basis.T])
    for (i, u), (j, v) in combinations(enumerate(basis.T), 2):
        matrix[i, j] = matrix[j, i] = f(x + u + v) - f(x + u - v) - f(x - u + v) + f(x - u - v)
    return matrix / 4


def error_of(hess: np.ndarray | None, problem: Problem, x: np.ndarray) -> float:
    """Against differences of the undistorted function. Infinite where those settle on no Hessian."""
    if hess is None:
        return math.inf
    eigenvalues, vectors = scipy.linalg.eigh(hess, np.diag(problem.step**-2.0))
    if not eigenvalues.all():
        return math.inf
    basis = vectors * np.sqrt(np.abs(eigenvalues).min() / np.abs(eigenvalues))
    ladder = (differences(problem.f, x, length * basis) / length**2 for length in REFERENCE_LENGTHS)
    for longer, shorter in pairwise(filter(lambda matrix: np.isfinite(matrix).all(), ladder)):
        if relative_error(longer, shorter) < REFERENCE_TOLERANCE:
            return relative_error(basis.T @ hess @ basis, shorter)
    return math.inf


def advance(optimizer: vrpopt.VRPOptimizer, problem: Problem, mode: Mode, rng: np.random.Generator) -> None:
    x = optimizer.ask()
    optimizer.tell(x, mode.distort(problem.f(x), rng))


def search(problem: Problem, mode: Mode, method: object, seed: int) -> vrpopt.VRPOptimizer:
    optimizer = vrpopt.VRPOptimizer(
        problem.x0, problem.step, method=method, max_evals=problem.budget, seed=seed
    )
    rng = np.random.default_rng([seed, 0])
    while not optimizer.done:
        advance(optimizer, problem, mode, rng)
    return optimizer


def measure(optimizer: vrpopt.VRPOptimizer, problem: Problem, mode: Mode, seed: int) -> Run:
    before, rng = optimizer.result, np.random.default_rng([seed, 1])
    optimizer.measure_hess()  # begins here, also where the search has only run out of budget
    optimizer.measure_hess(max_evals=100 * problem.budget)
    while optimizer._session.record.measuring:
        advance(optimizer, problem, mode, rng)
    after = optimizer.result
    errors = (error_of(result.hess, problem, result.x) for result in (after, before))
    return Run(
        problem, before.nfev, after.nfev - before.nfev, after.hess_reliable, *errors, after.hess_message
    )


def summary(title: str, runs: list[Run]) -> list[object]:
    reliable, others = ([run for run in runs if run.reliable == flag] for flag in (True, False))
    right = sum(run.error <= TOLERANCE for run in reliable)

    def cost(group: list[Run]) -> str:
        ratios = [run.measured / (run.problem.n * (run.problem.n + 3)) for run in group]
        return f"{statistics.median(ratios):.1f}" if group else ""

    return [
        title,
        len(runs),
        f"{len(reliable)} ({len(reliable) / len(runs):.0%})",
        f"{right} ({right / len(reliable):.1%})" if reliable else "",
        cost(reliable),
        cost(others),
        f"{statistics.median(run.measured / run.searched for run in runs):.0%}",
        f"{statistics.mean(run.rough_error <= TOLERANCE for run in runs):.0%}",
    ]


def main() -> None:
    parser = shared_options(__doc__)
    parser.add_argument("--verbose", action="store_true", help="print every run")
    session = Session(parser)
    options, ours = session.options, session.ours
    method = vrpopt.ModelPursuit(**ours.settings) if ours.settings else ours.method
    groups: dict[str, list[Run]] = {}
    for name, title in TITLES.items():
        mode = SUITES[name].mode
        for problem in session.select(SUITES[name].problems):
            for seed in session.seeds:
                run = measure(search(problem, mode, method, seed), problem, mode, seed)
                groups.setdefault(title, []).append(run)
                if options.verbose:
                    counts = f"{run.searched} + {run.measured} evaluations"
                    print(
                        f"{title}, {problem.name}: {counts}, error {run.error:.2g}. {run.message}", flush=True
                    )
    if not groups:
        parser.error("no problem matches")
    groups["all"] = [run for runs in groups.values() for run in runs]
    header = [
        *("values", "runs", "marked reliable", "of those, within 10%"),
        *("cost if reliable", "cost if not", "beside the search", "unmeasured within 10%"),
    ]
    rows = [summary(title, runs) for title, runs in groups.items()]
    publish("curvature", f"{table(header, rows)}\n\nSeeds: {len(session.seeds)}.", options.docs, PAGE)


if __name__ == "__main__":
    main()
