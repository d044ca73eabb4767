"""Evaluations to target, and until a run stops by itself, over those of the release on the same seeds."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from .harness.output import table
from .harness.scoring import MISS_COST, geometric_mean
from .harness.session import Session, shared_options
from .harness.suites import SUITES, Suite
from .harness.trial import Record, Run
from .peers.released import Released
from .problems.classic import classic
from .problems.problem import Problem

COMPARED = SUITES | {"classic": replace(SUITES["smooth"], name="classic", load=classic)}


def costs(records: list[Record], target: float, budget: int) -> tuple[float, float, float]:
    """The evaluations to target and in all, as geometric means, and the share of runs that got there."""
    counts = np.array([record.evaluations_to(target) for record in records])
    whole = geometric_mean([record.evaluations for record in records])
    return geometric_mean(np.minimum(counts, MISS_COST * budget)), whole, np.isfinite(counts).mean()


def compare(session: Session, suite: Suite, problem: Problem) -> np.ndarray:
    """The costs of this version in the first row, and of the release in the second."""
    options = session.options
    solvers = session.ours.solver, Released(checkout=options.checkout).solver
    records = [
        [Run(solver, problem, suite.mode, seed, -math.inf).record() for seed in session.seeds]
        for solver in solvers
    ]
    judged = problem
    if options.no_judges and problem.minimum is None:
        judged = replace(problem, minimum=min(record.best for row in records for record in row))
    target = suite.target(judged, None if judged is problem else suite.tolerance)
    return np.array([costs(row, target, problem.budget) for row in records])


def main() -> None:
    parser = shared_options(__doc__)
    parser.add_argument("checkout", type=Path, help="of the release, with its kernels built in place")
    parser.add_argument("suites", nargs="+", choices=COMPARED)
    parser.add_argument("--no-judges", action="store_true", help="the better version's value is the minimum")
    parser.add_argument("--max-n", type=int, default=1000, help="leave out problems with more variables")
    parser.add_argument("--verbose", action="store_true", help="print every problem's counts")
    session, rows = Session(parser), []
    for suite in (COMPARED[name] for name in session.options.suites):
        found = []
        for problem in session.require([p for p in suite.problems if p.n <= session.options.max_n]):
            found.append(compare(session, suite, problem))
            if session.options.verbose:
                print(suite.name, problem.name, *(f"{a:.4g}/{b:.4g}" for a, b in found[-1].T), flush=True)
        new, old = np.transpose(found, (1, 2, 0))
        ratios = [f"{geometric_mean(new[i] / old[i]):.3f}" for i in (0, 1)]
        rows.append([suite.name, str(len(found)), *ratios, f"{new[2].sum():.1f}", f"{old[2].sum():.1f}"])
    print(table(["suite", "problems", "to target", "until it stops", "solved", "by the release"], rows))


if __name__ == "__main__":
    main()
