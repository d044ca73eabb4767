"""The global search and NOMAD on STYRENE."""

import math
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..harness.output import table
from ..harness.trial import EXACT, Finished, Run, Solver, Trial
from ..multimodal.session import OursGlobal
from ..problems.styrene import CONSTRAINTS, FLAGS, styrene
from .runs import best_within, failure_options, report, seeds_for

BUDGETS = (300, 1000)
UNIT = 1e7


def run_nomad(trial: Trial) -> None:
    """With the settings that come with the problem: an extreme barrier for flags, a progressive one else."""
    import PyNomad

    def blackbox(point: object) -> int:
        with suppress(Finished):
            value, constraints = trial.evaluate_all(
                np.array([point.get_coord(i) for i in range(point.size())])
            )
            point.setBBO(" ".join(repr(float(output)) for output in [*constraints, value]).encode())
            return int(math.isfinite(value))
        return 0

    problem, kinds = trial.problem, "EB " * FLAGS + "PB " * (CONSTRAINTS - FLAGS) + "OBJ"
    settings = [f"BB_OUTPUT_TYPE {kinds}", f"MAX_BB_EVAL {problem.budget}", f"SEED {trial.seed + 1}"]
    box = problem.lower.tolist(), problem.upper.tolist()
    PyNomad.optimize(blackbox, problem.x0.tolist(), *box, [*settings, "DISPLAY_DEGREE 0"])


def main() -> None:
    parser = failure_options(__doc__)
    parser.add_argument("program", type=Path, help="blackbox/truth/truth.exe, built from bbopt/styrene")
    options, rows = parser.parse_args(), []
    if not options.program.is_file():
        parser.error(f"there is no file {options.program}")
    problem = styrene(options.program.resolve(), max(BUDGETS))
    for solver in (OursGlobal().solver, Solver("NOMAD", "PyNomadBBO", run_nomad, random=True)):
        records = [
            Run(solver, problem, EXACT, seed, -math.inf).record() for seed in seeds_for(solver, options)
        ]
        for budget in BUDGETS if records else ():
            values = np.sort([best_within(record, budget) / UNIT for record in records])
            rows.append(
                [budget, solver.label, f"{np.median(values):.3f}", " ".join(f"{v:.2f}" for v in values)]
            )
    rows.sort(key=lambda row: row[0])
    report(options, "styrene", table(["evaluations", "solver", "median", "each seed"], rows))


if __name__ == "__main__":
    main()
