"""The share of the best known hypervolume that each solver reaches, and what it costs to match the best."""

from types import SimpleNamespace

import numpy as np
from scipy.stats import gmean

from vrpopt.methods.model.strategies.front.progress import Progress

from ..harness.ours import LABEL
from ..harness.output import table
from .runs import Known, Run
from .session import SEEDS, SUITES, all_seeds, peers, read_options, report

MARKS, MATCHED = (10, 20, 50), 20  # evaluations over n
HEADER = [*(f"{mark} n" for mark in MARKS), "to match"]
SLACK = 1e-3  # A share within this of another matches it.


def scores(known: Known, runs: dict[str, list[Run]], n: int) -> tuple[dict[str, np.ndarray], str]:
    """For each solver its shares at the marks and its relative cost of matching; and the best peer."""

    def share(own: list[Run], mark: int) -> float:
        return np.mean([known.share(run, mark * n) for run in own if run.multiple >= mark] or np.nan)

    best = max((name for name in runs if name != LABEL), key=lambda name: share(runs[name], MATCHED))
    target, found = (1 - SLACK) * share(runs[best], MATCHED), {}
    for name, own in runs.items():
        cost = gmean([known.cost(run, target) for run in own]) / (MATCHED * n)
        found[name] = np.array([*(share(own, mark) for mark in MARKS), cost])
    return found, best


def optimism(known: Known, run: Run) -> float:
    """What a run lacks of the best known hypervolume at 20 n, over what it says is left to gain."""
    problem, count = run.problem, MATCHED * run.problem.n
    values, progress = run.values()[:count], Progress(list(range(count)))
    task = SimpleNamespace(n=problem.n, objectives=problem.m, ftol=None, is_global=False)
    progress.measure(task, np.where(np.isfinite(values), values, np.nan))
    return (1 - known.share(run, count)) / max(progress.remaining, 1e-12)


def cells(numbers: np.ndarray) -> list[str]:
    return ["" if np.isnan(each) else f"{each:.3f}" for each in numbers[:-1]] + [f"{numbers[-1]:.2f}"]


def summary(found: list[dict[str, np.ndarray]], seeds: dict[str, int]) -> str:
    """A peer that lacks some problems is followed by vrpopt on the others."""
    rows = []
    for name, count in seeds.items():
        own = [each for each in found if name in each]
        for solver in [name, LABEL][: 1 + (len(own) < len(found))]:
            numbers = np.array([each[solver] for each in own])
            means = cells(np.r_[numbers[:, :-1].mean(axis=0), gmean(numbers[:, -1])])
            labels = [name, count] if solver == name else [f"{LABEL} on those", SEEDS]
            rows.append([*labels, len(own), *means])
    return table(["solver", "seeds", "problems", *HEADER], rows)


def main() -> None:
    options = read_options(__doc__)
    for suite, problems in SUITES.items():
        found, rows, seeds, ratios = [], [], {}, []
        for problem in problems():
            runs = {LABEL: all_seeds(problem, options)} | peers(problem, options)
            known = Known(problem, [run for each in runs.values() for run in each])
            own, best = scores(known, runs, problem.n)
            found.append(own)
            rows.append([problem.name, problem.n, problem.m, *cells(own[LABEL]), best, cells(own[best])[1]])
            seeds |= {name: len(each) for name, each in runs.items()}
            ratios += [optimism(known, run) for run in runs[LABEL]]
        details = table([f"{LABEL} on", "n", "objectives", *HEADER, "best peer", f"its {MATCHED} n"], rows)
        low, middle, high = np.quantile(ratios, [0.1, 0.5, 0.9])
        honesty = (
            f"At {MATCHED} n, a run lacks {middle:.1f} times what it says is left to gain, as a median. "
            f"Eight runs in ten lie between {low:.1f} and {high:.1f}."
        )
        report(options, suite, summary(found, seeds), details, honesty)


if __name__ == "__main__":
    main()
