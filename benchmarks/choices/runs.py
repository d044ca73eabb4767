"""One run on a problem with choices, its cache, and the evaluations that it takes to a target."""

import contextlib
import json
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from vrpopt import VRPOptimizer

from ..harness.trial import CACHE
from ..problems.mixed import Mixed

CTOL = 1e-6
TOLERANCES = (1e-2, 1e-3)  # A run ends at the last.
SAMPLES, GOOD_SHARE = 300, 0.1  # A good value is the lowest tenth of those of so many random points.


class Finished(Exception):
    pass


@cache
def targets(problem: Mixed) -> list[float]:
    """Each leaves its share of the way from a good random value to the minimum."""
    path = CACHE / "choices" / f"{problem.name}.json"
    if not path.exists():
        rng = np.random.default_rng(0)
        with np.errstate(all="ignore"):
            levels = np.array([problem.f(problem.draw(rng)) for _ in range(SAMPLES)])
        feasible = levels[(levels[:, 1:] <= CTOL).all(axis=1), 0]
        # Where chance finds no feasible point, any that is better than a typical value counts as good.
        good = np.nanquantile(feasible, GOOD_SHARE) if len(feasible) else np.nanmedian(levels[:, 0])
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(good))
    gap = abs(json.loads(path.read_text()) - problem.minimum)
    return [problem.minimum + tolerance * gap for tolerance in TOLERANCES]


@dataclass(frozen=True)
class Run:
    key: str  # It names the solver's folder in the cache.
    solver: Callable[[Callable[[list], list[float]], Mixed, list, int], None]
    problem: Mixed
    seed: int
    most: float = math.inf  # A costly solver may be cut off after so many evaluations.
    to_end: bool = False  # It goes on beyond the target.

    @property
    def path(self) -> Path:
        return CACHE / "choices" / self.key / f"{self.problem.name}-{self.seed}.json"

    def record(self) -> dict:
        """Each evaluation's value, which is infinite if it is not feasible, and the solver's CPU time."""
        if self.path.exists():
            return json.loads(self.path.read_text())
        problem, values, spent = self.problem, [], [0.0]
        goal, budget = -math.inf if self.to_end else targets(problem)[-1], min(problem.budget, self.most)

        def f(x: list) -> list[float]:
            if len(values) >= budget or min(values, default=math.inf) <= goal:
                raise Finished
            began = time.process_time()
            with np.errstate(all="ignore"):
                levels = list(problem.f(x))
            spent[0] += time.process_time() - began
            counts = np.isfinite(levels).all() and max(levels[1:], default=0) <= CTOL
            values.append(levels[0] if counts else math.inf)
            return levels

        began = time.process_time()
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(Finished):
            self.solver(f, problem, problem.draw(np.random.default_rng([self.seed, 1])), self.seed)
        record = {"values": values, "seconds": time.process_time() - began - spent[0]}
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.path.write_text(json.dumps(record))
        return record

    def evaluations(self, level: int) -> float:
        """To the target of this number. Infinite for a miss."""
        hits = np.flatnonzero(np.array(self.record()["values"]) <= targets(self.problem)[level])
        return float(hits[0] + 1) if len(hits) else math.inf


def ours(f: Callable[[list], list[float]], problem: Mixed, start: list, seed: int, search: str) -> None:
    first = f(start)
    options = {"n_constraints": len(first) - 1, "ctol": CTOL, "max_evals": problem.budget, "search": search}
    optimizer = VRPOptimizer(problem.variables(start), seed=seed, **options)
    while not optimizer.done:
        x = problem.numbered(point := optimizer.ask())
        value, *constraints = first if x == start else f(x)
        optimizer.tell(point, value, constraints)
