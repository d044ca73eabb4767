"""What each mechanism that we added to the paper's methods is worth, in runs that go on until they stop."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from scipy.stats import ortho_group

import vrpopt
from vrpopt.methods.pursuit.line_searches import LOG_SHRINKAGE

from ..audit.cases import Case
from ..harness.execution import outcomes
from ..harness.ours import Ours
from ..harness.output import RESULTS, publish, table
from ..harness.schedule import Schedule
from ..harness.suites import SUITES, Suite
from ..harness.trial import Run
from ..problems.classic import classic
from ..problems.problem import Problem
from .switches import mean_ratio, read_options, replaced

MAX_N, SEEDS = 3, 2
BUDGET_PER_VARIABLE = 1500  # With the usual budget, most runs would not get as far as stopping.
AUDITS_PER_SEED, TRAPS_PER_SEED = 60, 5


class Outcome(NamedTuple):
    evaluations: int
    solved: bool
    false_success: bool | None = None  # A classical problem can have other minima, so it is not judged.


Job = Callable[[], Outcome]


def classical(suite: Suite, seed: int, workers: int = 1) -> Iterator[Job]:
    def job(problem: Problem) -> Outcome:
        solver, budget = Ours("store", schedule=Schedule(workers)).solver, BUDGET_PER_VARIABLE * problem.n
        record = Run(solver, replace(problem, budget=budget), suite.mode, seed, -math.inf).perform()
        if record.error:
            raise RuntimeError(f"{problem.name}, seed {seed}: {record.error}")
        return Outcome(record.evaluations, record.best <= suite.target(problem))

    return (partial(job, problem) for problem in suite.problems if problem.n <= MAX_N)


def audits(seed: int) -> Iterator[Job]:
    def job(number: int) -> Outcome:
        with patch("benchmarks.audit.cases.EVALUATIONS_PER_VARIABLE", BUDGET_PER_VARIABLE):
            found = Case(number).run("store")
        if found.raised:
            raise RuntimeError(f"the audit's case {number}: {found.status}")
        return Outcome(found.evaluations, found.solved, found.false_success)

    for case in map(Case, range(AUDITS_PER_SEED * seed, AUDITS_PER_SEED * (seed + 1))):
        if case.n <= MAX_N and {"unconstrained", "one value"} <= set(case.traits):
            yield partial(job, case.seed)


def traps(f: Callable[[np.ndarray], float], method: str, tolerance: float, seed: int) -> Iterator[Job]:
    """`f` has three variables and the minimum 0. Each run sees it in another rotation."""

    def job(number: int) -> Outcome:
        axes, budget = ortho_group.rvs(3, random_state=number), 3 * BUDGET_PER_VARIABLE
        result = vrpopt.minimize(
            lambda x: f(axes @ x), [0.1, 0.2, 0.3], 1.0, method=method, max_evals=budget, seed=number
        )
        return Outcome(result.nfev, result.fun <= tolerance, result.success and result.fun > 10 * tolerance)

    return (partial(job, TRAPS_PER_SEED * seed + k) for k in range(TRAPS_PER_SEED))


def curved_edge(v: np.ndarray) -> float:
    return float(np.sum((v - [2, 0, 0]) ** 2)) - 1 if v @ v <= 1 else math.nan


def two_kinks(v: np.ndarray) -> float:
    return float(30 * abs(v[1:]).sum() + (v[0] - 2) ** 2)


def narrow_valley(v: np.ndarray) -> float:
    return float((v[0] - 2) ** 2 + 1e10 * v[1:] @ v[1:])


GROUPS: dict[str, Callable[[int], Iterator[Job]]] = {
    "digits": partial(classical, SUITES["digits"]),
    "noise": partial(classical, SUITES["noise"]),
    "bounded": partial(classical, SUITES["bounded"]),
    "16 workers": partial(classical, replace(SUITES["smooth"], load=classic), workers=16),
    "audit": audits,
    "a curved edge": partial(traps, curved_edge, "store", 1e-8),
    "two kinks": partial(traps, two_kinks, "store", 1e-3),
    "a narrow valley": partial(traps, narrow_valley, "fixed", 1e-3),
}

# What to replace, in the package of these methods, and the groups of runs in which that can matter.
MECHANISMS: dict[str, tuple[dict[str, object], list[str]]] = {
    "the metric of an edge": ({"edge._ENTRY_FAILURE_RATE": math.inf}, ["a curved edge"]),
    "growth after a failure there": ({"edge._SHRINKAGE_UNDONE": 0.0}, ["a curved edge"]),
    "shrinking when most steps fail": ({"edge._CORNERED_FAILURE_RATE": math.inf}, ["a curved edge"]),
    "fast shrinking in a corner": ({"iteration._CORNER_LOG_SHRINKAGE": 2 * LOG_SHRINKAGE}, ["bounded"]),
    "symmetric probes near a bound": ({"line._SYMMETRIC_SHARE": 1.0}, ["bounded"]),
    "damping of overlapping lines": ({"iteration._UNDAMPED_LINES": math.inf}, ["16 workers"]),
    "the notice of digits": ({"precision.Precision.see_value": lambda *_: None}, ["digits", "audit"]),
    "the notice of noise": ({"convergence._NOISE_STEP_SHRINKAGE": 0.0}, ["noise", "audit"]),
    "the test for a kink": ({"convergence.SMOOTH_ORDER": 0.0}, ["two kinks"]),
    "distrust of a poor metric": ({"convergence._UNTRUSTED_TOLERANCE_FACTOR": 1.0}, ["a narrow valley"]),
}


def main() -> None:
    options = read_options(__doc__, MECHANISMS, SEEDS)

    def measure(group: str, stand_ins: Mapping[str, object]) -> np.ndarray:
        """A row for each run. What is not judged is NaN."""
        jobs = [job for seed in range(options.seeds) for job in GROUPS[group](seed)]
        with replaced("vrpopt.methods.pursuit", stand_ins):
            return np.array(list(outcomes(jobs, options.processes)), dtype=float)

    whole, rows = {}, []
    for name in options.only:
        stand_ins, groups = MECHANISMS[name]
        for group in groups:
            if group not in whole:
                whole[group] = measure(group, {})
            kept, lost = whole[group], measure(group, stand_ins)
            sums = zip(kept.sum(axis=0)[1:], lost.sum(axis=0)[1:], strict=True)
            counts = ["–" if math.isnan(a) else f"{a:.0f} → {b:.0f}" for a, b in sums]
            rows.append([name, group, len(kept), mean_ratio(lost[:, 0] / kept[:, 0]), *counts])
    header = ["without", "on", "runs", "evaluations", "solved", "false successes"]
    publish("ablation", table(header, rows), options.docs, RESULTS / "ablation-paper-methods.md")


if __name__ == "__main__":
    main()
