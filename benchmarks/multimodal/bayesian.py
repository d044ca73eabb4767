"""The local search beside Bayesian optimizers on the simulator problems, after 5 n and 10 n evaluations."""

import math
from dataclasses import replace

from ..harness.execution import perform
from ..harness.ours import Ours
from ..harness.output import table
from ..harness.scoring import geometric_mean
from ..harness.suites import SEEDS, SUITES
from ..harness.trial import EXACT, Run
from ..peers.global_search import GP_SAMPLER, PYBADS
from .session import read_options, report

MULTIPLES = (5, 10)
SAMPLED_SEEDS = 2  # GPSampler takes more than a minute for each.


def best_after(run: Run, multiple: int) -> float:
    record = run.record()
    pairs = zip(record.counts, record.values, strict=True)
    return min((value for count, value in pairs if count <= multiple * run.problem.n), default=math.inf)


def main() -> None:
    options = read_options(__doc__)
    suite, seeds = SUITES["simulators"], range(SEEDS if options.complete else SAMPLED_SEEDS)
    solvers = {
        "vrpopt": Ours().solver,
        "vrpopt, told the outputs": Ours(told="outputs").solver,
        **{peer.label: peer for peer in (PYBADS, GP_SAMPLER)},
    }
    runs = {
        (label, problem): [
            Run(solver, replace(problem, budget=max(MULTIPLES) * problem.n), EXACT, seed, -math.inf)
            for seed in seeds
        ]
        for label, solver in solvers.items()
        for problem in suite.problems
    }
    perform((run for row in runs.values() for run in row), options.processes)

    def row(title: str, values: list[float]) -> list[str]:
        ratios = [value / suite.minimum(p) for value, p in zip(values, suite.problems, strict=True)]
        return [title, *(f"{ratio:.3g}" for ratio in [*ratios, geometric_mean(ratios)])]

    rows = [row("the start", [problem.f0 for problem in suite.problems])]
    for multiple in MULTIPLES:
        for label in solvers:
            values = [
                geometric_mean([best_after(r, multiple) for r in runs[label, p]]) for p in suite.problems
            ]
            rows.append(row(f"{multiple} n: {label}", values))
    header = ["best value over the least known", *(f"{p.name} (n = {p.n})" for p in suite.problems), "all"]
    report(options, "bayesian", table(header, rows), f"Seeds: {len(seeds)} of {SEEDS}.")


if __name__ == "__main__":
    main()
