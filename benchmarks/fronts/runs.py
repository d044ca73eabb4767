"""One run on a problem with several objectives, its cache, and the hypervolume that it has reached."""

import time
import warnings
from bisect import bisect_left
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import moocore
import numpy as np

from ..harness.trial import CACHE
from ..peers.fronts import nsga2
from ..problems.tradeoffs import Tradeoff

REFERENCE = 1.1  # where the ideal point is 0 and the nadir point 1
LONG_MULTIPLE, LONG_POPULATION = 300, 40  # of a run of NSGA-II that helps to find those points
CTOL = 1e-6


@dataclass(frozen=True)
class Run:
    label: str
    solver: Callable[..., None]
    problem: Tradeoff
    seed: int
    multiple: int  # the budget over n

    @property
    def budget(self) -> int:
        return self.multiple * self.problem.n

    @property
    def path(self) -> Path:
        return CACHE / "fronts" / self.label / f"{self.problem.name}-{self.seed}-{self.multiple}.npz"

    def perform(self) -> None:
        if self.path.exists():
            return
        problem, levels, times = self.problem, [], []
        began, budget = time.process_time(), self.budget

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
        return self._stored[name]

    @cached_property
    def _stored(self) -> dict[str, np.ndarray]:
        self.perform()
        with np.load(self.path) as stored:
            return dict(stored)

    def values(self) -> np.ndarray:
        """The objectives of each evaluation, and infinity for one that failed or is infeasible."""
        levels, m = self.load("levels"), self.problem.m
        counts = np.isfinite(levels).all(axis=1) & (levels[:, m:] <= CTOL).all(axis=1)
        return np.where(counts[:, None], levels[:, :m], np.inf)


class Known:
    """The best known front of a problem, from these runs and a long one. No solver is told anything of it."""

    def __init__(self, problem: Tradeoff, runs: Iterable[Run]) -> None:
        long = Run("long", partial(nsga2, population=LONG_POPULATION), problem, 0, LONG_MULTIPLE)
        values = np.vstack([run.values() for run in (long, *runs)])
        front = moocore.filter_dominated(values[np.isfinite(values[:, 0])])
        corners = [front.min(axis=0), front.max(axis=0)]
        self._ideal, self._nadir = corners if problem.corners is None else problem.corners
        self._volume = self._hypervolume(front)

    def share(self, run: Run, evaluations: int) -> float:
        """A run that has ended before keeps its last."""
        return self._hypervolume(run.values()[:evaluations]) / self._volume

    def cost(self, run: Run, share: float) -> int:
        """The evaluations that reach this share. A miss costs twice the budget."""
        count = bisect_left(range(run.budget + 1), share, key=partial(self.share, run))
        return max(count, 1) if count <= run.budget else 2 * run.budget

    def _hypervolume(self, values: np.ndarray) -> float:
        scaled = np.minimum((values - self._ideal) / (self._nadir - self._ideal), REFERENCE)
        return moocore.hypervolume(scaled, ref=REFERENCE) if len(scaled) else 0.0
