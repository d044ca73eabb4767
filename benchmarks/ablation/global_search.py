"""What each mechanism of the global search is worth: the share of targets reached with it switched off."""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from vrpopt.methods.model.strategies.global_search import trend

from ..harness.execution import outcomes
from ..harness.output import RESULTS, publish, table
from ..multimodal.session import OursGlobal
from ..multimodal.suites import INSTANCES, SUITES, Case
from .switches import read_options, replaced

MULTIPLES, MAX_N, SEEDS = (20, 100), 6, 6

# What to replace, in the package of the global search.
MECHANISMS: dict[str, dict[str, object]] = {
    "the survey": {"budget.SURVEY": (0.0, 0)},
    "putting off the polishing": {"budget.SHORT": 0},
    "closing on the best basin": {"budget.Budget.is_closing": False},
    "starts far from better points": {"exploration.SpaceFilling._most_isolated": lambda _: 0},
    "telling a descent its neighbours": {"domain.NEIGHBOURS": 0},
    "the favoured shares": {"portfolio.FAVOURED_SHARE": 1.0},
    "the small share of runners-up": {"portfolio.RUNNER_UP_SHARE": 1.0},
    "stopping hopeless descents": {"basin.Basin.is_hopeless": lambda _: False},
    "the notice of ripples": {"basin.RIPPLE": math.inf},
    "choosing remote samples": {"domain.CANDIDATES": 1},
    "the trend's metric": {"trend.METRIC_RATE": 0.0},
    "its slower pace on the move": {"trend.SHRINK_ON_THE_MOVE": trend.SHRINK_AT_REST},
    "its slower pace when blind": {"trend.BLIND_PACE": 1.0},
    "ending its hopeless passes": {"trend.HOPE": 1e100},
    "its descents before a pass ends": {"trend.START_SPACING": 0.0},
}


def share(case: Case, stand_ins: Mapping[str, object], multiple: int) -> float:
    run = case.run(OursGlobal().solver, multiple)
    with replaced("vrpopt.methods.model.strategies.global_search", stand_ins):
        record = run.perform()
    if record.error:
        raise RuntimeError(f"{case.landscape.name}, seed {case.seed}: {record.error}")
    return float(np.mean(record.best <= case.targets))


def shares(case: Case, stand_ins: Mapping[str, object]) -> list[float]:
    """The search plans for its budget, so each takes a run of its own."""
    return [share(case, stand_ins, multiple) for multiple in MULTIPLES]


def per_cent(changes: np.ndarray) -> str:
    """The mean of paired relative changes, and its standard error."""
    return f"{100 * changes.mean():+.1f} ± {100 * changes.std() / np.sqrt(len(changes)):.1f}"


def main() -> None:
    options = read_options(__doc__, MECHANISMS, SEEDS)
    cases = [
        Case(landscape, seed)
        for seed in range(options.seeds)
        for suite in SUITES.values()
        for landscape in suite(1 + seed % INSTANCES)
        if landscape.n <= MAX_N
    ]

    def measure(stand_ins: Mapping[str, object]) -> np.ndarray:
        jobs = [partial(shares, case, stand_ins) for case in cases]
        return np.array(list(outcomes(jobs, options.processes)))

    whole = measure({})
    rows = [["nothing: the share itself", *(f"{share:.3f}" for share in whole.mean(axis=0))]]
    for name in options.only:
        changes = (measure(MECHANISMS[name]) - whole) / whole.mean(axis=0)
        rows.append([name, *map(per_cent, changes.T)])
    text = table(["without", *(f"{multiple} n" for multiple in MULTIPLES)], rows)
    publish(
        "ablation", f"{text}\n\nRuns in each row: {len(cases)}.", options.docs, RESULTS / "ablation-global.md"
    )


if __name__ == "__main__":
    main()
