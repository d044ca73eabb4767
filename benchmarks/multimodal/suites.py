"""The problems with several minima, their targets, and which runs of which solver are made."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..harness.trial import EXACT, Run, Solver
from ..peers.global_search import BOBYQA, DIRECT, DUAL_ANNEALING, GP_SAMPLER, LQ_CMA, NOMAD, PYBADS
from ..problems.multimodal import Landscape, applications, basins, bbob

MULTIPLES = (20, 100, 500)  # The budgets are these multiples of n.
SEEDS, INSTANCES = 5, 3
REPETITIONS = SEEDS * INSTANCES
TARGET_SHARES = np.logspace(-0.5, -5, 10)  # of the way from the minimum to the median value in the box
MEDIAN_POINTS = 1000
JUDGES, JUDGE_MULTIPLE, JUDGE_SEED = (BOBYQA, DUAL_ANNEALING), 2000, 1000

SUITES: dict[str, Callable[[int], list[Landscape]]] = {
    "BBOB": bbob,
    "a few basins": basins,
    "applications": lambda instance: applications(),
}


@cache
def _targets(landscape: Landscape) -> np.ndarray:
    minimum = landscape.minimum
    if minimum is None:
        problem = landscape.problem(JUDGE_SEED, JUDGE_MULTIPLE * landscape.n)
        minimum = min(Run(judge, problem, EXACT, JUDGE_SEED, -math.inf).record().best for judge in JUDGES)
    points = np.random.default_rng(0).uniform(landscape.lower, landscape.upper, (MEDIAN_POINTS, landscape.n))
    return minimum + TARGET_SHARES * (np.median([landscape.f(x) for x in points]) - minimum)


@dataclass(frozen=True)
class Case:
    """One problem, with the seed of its start and of the solver."""

    landscape: Landscape
    seed: int

    @property
    def targets(self) -> np.ndarray:
        return _targets(self.landscape)

    def run(self, solver: Solver, multiple: int) -> Run:
        problem = self.landscape.problem(self.seed, multiple * self.landscape.n)
        return Run(solver, problem, EXACT, self.seed, float(self.targets[-1]))

    def share(self, run: Run, multiple: int) -> float:
        """Of the targets, within this many times n evaluations."""
        record = run.record()
        return float(np.mean([record.evaluations_to(t) <= multiple * self.landscape.n for t in self.targets]))


@dataclass(frozen=True)
class Sample:
    """The runs that a solver makes with one budget. A peer's also count for the smaller budgets.

    Repetition r has the seed r mod 5 and the instance 1 + r mod 3, so 15 of them make every pair.
    """

    multiple: int
    repetitions: int = REPETITIONS
    max_n: float = math.inf  # A suite that has no problem this small gives its first one of the least size.
    stride: int = 1

    def cases(self, suite: Callable[[int], list[Landscape]]) -> Iterator[Case]:
        for repetition in range(self.repetitions):
            landscapes = suite(1 + repetition % INSTANCES)
            small = [each for each in landscapes if each.n <= self.max_n]
            for landscape in small[:: self.stride] or [min(landscapes, key=lambda each: each.n)]:
                yield Case(landscape, repetition % SEEDS)

    def __str__(self) -> str:
        parts = [f"{self.repetitions} of {REPETITIONS} repetitions"]
        parts += [f"n ≤ {self.max_n}"] if self.max_n < math.inf else []
        parts += [f"one problem in {self.stride}"] if self.stride > 1 else []
        return ", ".join(parts)


# The samples go by CPU time alone. An evaluation takes the first three peers 0.1 ms, vrpopt 2 ms,
# lq-CMA-ES 2 ms, NOMAD and PyBADS 10 ms, and GPSampler 50 ms or more.
USUAL_SAMPLES = (Sample(500, 3), Sample(100))
OUR_SAMPLES = (Sample(500, 2), Sample(100))
PEER_SAMPLES = {
    DIRECT: USUAL_SAMPLES,
    DUAL_ANNEALING: USUAL_SAMPLES,
    BOBYQA: USUAL_SAMPLES,
    LQ_CMA: (Sample(500, 1, max_n=3), Sample(100, 3), Sample(20, 5)),
    NOMAD: (Sample(500, 1, max_n=3, stride=6), Sample(100, 3, max_n=3), Sample(20, 3, max_n=6)),
    PYBADS: (Sample(20, 3, max_n=6),),
    GP_SAMPLER: (Sample(20, 3, max_n=3),),
}


def planned(solver: Solver, samples: tuple[Sample, ...], suite: str) -> dict[Case, Run]:
    """For each case, the run with the largest budget among the samples."""
    by_budget = sorted(samples, key=lambda sample: sample.multiple)
    return {case: case.run(solver, each.multiple) for each in by_budget for case in each.cases(SUITES[suite])}
