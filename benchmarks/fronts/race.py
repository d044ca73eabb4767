"""The share of the best known hypervolume that each solver reaches, and what it costs to match the best."""

import numpy as np
from scipy.stats import gmean

from ..harness.ours import LABEL
from ..harness.output import table
from ..problems.tradeoffs import Tradeoff
from .runs import Known, Run
from .session import SEEDS, SUITES, ours, peers, read_options, report

MARKS, MATCHED = (10, 20, 50), 20  # evaluations over n
SLACK = 1e-3  # A share within this of another matches it.


def scores(problem: Tradeoff, runs: dict[str, list[Run]]) -> tuple[dict[str, np.ndarray], str]:
    """For each solver its shares at the marks and its relative cost of matching; and the best peer."""
    known, n = Known(problem, [run for each in runs.values() for run in each]), problem.n

    def share(own: list[Run], mark: int) -> float:
        return np.mean([known.share(run, mark * n) for run in own]) if own[0].multiple >= mark else np.nan

    best = max((name for name in runs if name != LABEL), key=lambda name: share(runs[name], MATCHED))
    target = (1 - SLACK) * share(runs[best], MATCHED)
    costs = {
        name: gmean([known.cost(run, target) for run in own]) / (MATCHED * n) for name, own in runs.items()
    }
    return {
        name: np.r_[[share(own, mark) for mark in MARKS], costs[name]] for name, own in runs.items()
    }, best


def cells(numbers: np.ndarray) -> list[str]:
    return ["" if np.isnan(each) else f"{each:.3f}" for each in numbers[:-1]] + [f"{numbers[-1]:.2f}"]


def main() -> None:
    options, header = read_options(__doc__), [*(f"{mark} n" for mark in MARKS), "to match"]
    for suite, problems in SUITES.items():
        found, rows = [], []
        for problem in problems():
            runs = {LABEL: [ours(problem, seed) for seed in range(SEEDS)]}
            runs |= peers(problem, complete=options.complete)
            own, best = scores(problem, runs)
            found.append(own)
            rows.append([problem.name, problem.n, problem.m, *cells(own[LABEL]), best, cells(own[best])[1]])
        summary = []
        for name, own in runs.items():
            numbers = np.array([each[name] for each in found])
            summary.append(
                [name, len(own), *cells(np.r_[numbers[:, :-1].mean(axis=0), gmean(numbers[:, -1])])]
            )
        details = table([f"{LABEL} on", "n", "objectives", *header, "best peer", f"its {MATCHED} n"], rows)
        report(options, suite, table(["solver", "seeds", *header], summary), details)


if __name__ == "__main__":
    main()
