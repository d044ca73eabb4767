"""The share of ten targets that the local search and its peers reach on made-up simulators that fail."""

from dataclasses import replace

import numpy as np

from ..harness.ours import Ours
from ..harness.output import table
from ..harness.trial import Solver
from ..peers.global_search import NOMAD
from ..peers.local import PEERS
from ..problems.failing import KINDS, failing
from .runs import Counted, best_within, failure_options, report, seeds_for

SIZES, MULTIPLES = (4, 8), (30, 100)
TARGET_SHARES = np.logspace(-0.5, -4, 10)  # of the way from the minimum to the value at the start
NOMAD_BOX = 5.0  # Its first frame is a tenth of the box, and so the same as the others' first step.


def scores(solver: Solver, kind: str, n: int, seed: int) -> list[float]:
    """The share at each budget, and the most failures in a row."""
    problem = failing(kind, n, seed)
    targets = problem.minimum + TARGET_SHARES * (problem.f0 - problem.minimum)
    if solver is NOMAD:
        problem = replace(problem, lower=np.full(n, -NOMAD_BOX), upper=np.full(n, NOMAD_BOX))
    run = Counted.run(solver, problem, seed, targets[-1])
    return [*(np.mean(best_within(run.record, m * n) <= targets) for m in MULTIPLES), run.streak]


def main() -> None:
    parser = failure_options(__doc__)
    parser.add_argument("--first-seed", type=int, default=0, help="the seed also draws the problem")
    options, rows = parser.parse_args(), []
    for kind in KINDS:
        for solver in (Ours().solver, PEERS["cma"], NOMAD):
            seeds = [options.first_seed + seed for seed in seeds_for(solver, options)]
            *shares, streaks = np.transpose([scores(solver, kind, n, seed) for n in SIZES for seed in seeds])
            means = (f"{share.mean():.2f}" for share in shares)
            rows.append([kind, solver.label, len(streaks), *means, f"{streaks.max():.0f}"])
    header = ["failures", "solver", "runs", *(f"{m} n" for m in MULTIPLES), "most in a row"]
    report(options, "race", table(header, rows))


if __name__ == "__main__":
    main()
