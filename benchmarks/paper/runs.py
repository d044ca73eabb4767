"""Random Pursuit with the paper's settings.

The method is driven directly, without `VRPOptimizer`, so that no stopping rule interferes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vrpopt import RandomPursuit
from vrpopt.methods.protocol import Method, Observation, Task

from .functions import Instance, N

TARGET = 1e-8
BUDGET = 200 * N**2


class Outcome(NamedTuple):
    evaluations: int
    best: float


def settings(hessian: str, line_search: str, quadratic: bool = True) -> RandomPursuit:
    return RandomPursuit(
        hessian=hessian,
        line_search=line_search,
        difference_step=1.0 if quadratic else 1e-6,
        rescale=False,
        capacity=N**2,
        passes=10,
        replay_after=N**2,
        replay_every=N,
    )


def start(chosen: RandomPursuit, problem: Instance, seed: int, metric: np.ndarray | None = None) -> Method:
    unbounded = np.full(len(problem.start), np.inf)
    return chosen._start(Task(problem.start, -unbounded, unbounded, metric), np.random.default_rng(seed))


def values(method: Method, problem: Instance, budget: int = BUDGET) -> Iterator[float]:
    f = problem.f
    for id in range(budget):
        x = method.propose(id)
        value = f(x)
        method.observe(id, Observation.plain(x, value))
        yield value


def pursue(hessian: str, line_search: str, problem: Instance, seed: int) -> Outcome:
    method = start(settings(hessian, line_search, problem.spectrum is not None), problem, seed)
    best = np.inf
    for count, value in enumerate(values(method, problem), start=1):
        if value < best and (best := value) <= TARGET:
            return Outcome(count, best)
    return Outcome(BUDGET, best)
