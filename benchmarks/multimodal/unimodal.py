"""On functions with one minimum, the global search's evaluations to target over a local search's."""

from collections import defaultdict

import numpy as np

from ..harness.execution import perform
from ..harness.ours import Ours
from ..harness.output import table
from ..harness.scoring import MISS_COST, geometric_mean
from ..harness.suites import KNOWN_MINIMUM_GAP
from ..harness.trial import EXACT, Run
from ..problems.multimodal import BBOB_UNIMODAL, bbob
from .session import OursGlobal, read_options, report
from .suites import Case, Sample

SAMPLE = Sample(200, repetitions=5, max_n=6)


def goals(case: Case) -> dict[str, float]:
    return {
        "the last of the ten": float(case.targets[-1]),
        "1e-8 above the minimum": case.landscape.minimum + KNOWN_MINIMUM_GAP,
    }


def main() -> None:
    options = read_options(__doc__)
    sample = Sample(SAMPLE.multiple) if options.complete else SAMPLE
    solvers, counts = (OursGlobal().solver, Ours().solver), defaultdict(list)
    runs = {}
    for case in sample.cases(lambda instance: bbob(instance, BBOB_UNIMODAL)):
        problem = case.landscape.problem(case.seed, sample.multiple * case.landscape.n)
        runs[case] = [Run(solver, problem, EXACT, case.seed, min(goals(case).values())) for solver in solvers]
    perform((run for pair in runs.values() for run in pair), options.processes)
    for case, pair in runs.items():
        for name, goal in goals(case).items():
            counts[name].append([run.record().evaluations_to(goal) for run in pair])

    budgets, rows = np.array([[pair[0].problem.budget] for pair in runs.values()]), []
    functions = np.array([case.landscape.name.split("-")[0] for case in runs])
    for name, found in counts.items():
        ratios = np.divide(*np.minimum(found, MISS_COST * budgets).T)
        worst, function = max((geometric_mean(ratios[functions == f]), f) for f in set(functions))
        solved = "{} : {}".format(*np.isfinite(found).sum(axis=0))
        rows.append(
            [name, f"{geometric_mean(ratios):.2f}", f"{worst:.2f} ({function})", f"{solved} of {len(runs)}"]
        )
    header = ["target", "evaluations, global over local", "on the worst function", "reached, global : local"]
    report(options, "unimodal", table(header, rows), f"Runs made: {sample}.")


if __name__ == "__main__":
    main()
