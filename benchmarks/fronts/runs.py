"""One run on a problem with several objectives, its cache, and the hypervolume that it has reached."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import moocore
import numpy as np

from ..harness.trial import CACHE
from ..peers.fronts import nsga2
from ..problems.tradeoffs import Tradeoff

REFERENCE = 1.1  # where the ideal point is 0 and the nadir point 1
LONG_BUDGET, LONG_POPULATION = 1000, 50  # for each variable, and in all, in the run that finds those points
CTOL = 1e-6


@dataclass(frozen=True)
class Run:
    label: str
    solver: Callable[..., None]
    problem: Tradeoff
    seed: int
    multiple: int  # the budget over n

    @property
    def path(self) -> Path:
        return CACHE / "fronts" / self.label / f"{self.problem.name}-{self.seed}-{self.multiple}.npz"

    def perform(self) -> None:
        if self.path.exists():
            return
        problem, levels, times = self.problem, [], []
        began, budget = time.process_time(), self.multiple * problem.n

        def f(x: np.ndarray) -> np.ndarray:
            nonlocal began
            times.append(time.process_time() - began)
            with np.errstate(all="ignore"):
                levels.append(np.array(problem.f(np.asarray(x)), dtype=float))
            began = time.process_time()
            return levels[-1].copy()

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self.solver(f, problem, budget, self.seed)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(self.path, levels=levels[:budget], seconds=times[:budget])

    def load(self, name: str) -> np.ndarray:
        self.perform()
        with np.load(self.path) as stored:
            return stored[name]

    def values(self) -> np.ndarray:
        """The objectives of each evaluation, and infinity for one that failed or is infeasible."""
        levels, m = self.load("levels"), self.problem.m
        counts = np.isfinite(levels).all(axis=1) & (levels[:, m:] <= CTOL).all(axis=1)
        return np.where(counts[:, None], levels[:, :m], np.inf)

    def scaled(self) -> np.ndarray:
        ideal, nadir = corners(self.problem)
        return np.minimum((self.values() - ideal) / (nadir - ideal), REFERENCE)

    def volumes(self) -> np.ndarray:
        """The hypervolume after each evaluation of the budget. A run that ends early keeps its last."""
        scaled = self.scaled()
        ends = range(1, self.multiple * self.problem.n + 1)
        return np.array([hypervolume(scaled[:end]) for end in ends])


def hypervolume(scaled: np.ndarray) -> float:
    return moocore.hypervolume(scaled, ref=REFERENCE)


def long_run(problem: Tradeoff) -> Run:
    return Run("long", partial(nsga2, population=LONG_POPULATION), problem, 0, LONG_BUDGET)


@cache
def corners(problem: Tradeoff) -> np.ndarray:
    """The ideal and the nadir point. No solver is told them."""
    if problem.corners is not None:
        return problem.corners
    values = long_run(problem).values()
    front = moocore.filter_dominated(values[np.isfinite(values[:, 0])])
    return np.array([front.min(axis=0), front.max(axis=0)])
