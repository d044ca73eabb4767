"""The least drag that the local search and its peers find with XFOIL, which must be on the PATH."""

import shutil

import numpy as np

from ..harness.ours import Ours
from ..harness.output import table
from ..peers.global_search import NOMAD
from ..peers.local import PEERS
from ..problems.xfoil import xfoil
from .runs import Counted, best_within, failure_options, report, seeds_for

BUDGETS = (50, 150)
COUNT = 1e-4  # the usual unit of a drag coefficient


def main() -> None:
    parser = failure_options(__doc__)
    options, problem, rows = parser.parse_args(), xfoil(max(BUDGETS)), []
    if not (shutil.which("xfoil") and shutil.which("cc")):
        parser.error("this needs xfoil and a C compiler, cc, on the PATH")
    for solver in (Ours().solver, PEERS["cma"], NOMAD):
        runs = [Counted.run(solver, problem, seed) for seed in seeds_for(solver, options)]
        drags = (np.median([best_within(run.record, budget) for run in runs]) / COUNT for budget in BUDGETS)
        failed, streak = np.mean([run.failed.mean() for run in runs]), max(run.streak for run in runs)
        rows.append([solver.label, len(runs), *(f"{drag:.1f}" for drag in drags), f"{failed:.0%}", streak])
    header = ["solver", "runs", *(f"drag after {budget}" for budget in BUDGETS), "failed", "most in a row"]
    report(options, "xfoil", f"{table(header, rows)}\n\nThe start has {problem.f0 / COUNT:.1f}.")


if __name__ == "__main__":
    main()
