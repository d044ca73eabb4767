"""Random Pursuit with the paper's settings, through `VRPOptimizer`.

A run ends at the paper's target or budget, and asks on if the optimizer is done before that.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vrpopt import RandomPursuit, VRPOptimizer

from .functions import Instance, N

TARGET = 1e-8
BUDGET = 200 * N**2
NONQUADRATIC_DIFFERENCE_STEP = 1e-6  # The paper's ε on Rosenbrock's function.


class Outcome(NamedTuple):
    evaluations: int
    best: float


def start(
    hessian: str, line_search: str, problem: Instance, seed: int, metric: np.ndarray | None = None
) -> VRPOptimizer:
    spacing = NONQUADRATIC_DIFFERENCE_STEP if problem.spectrum is None else None
    method = RandomPursuit(hessian=hessian, line_search=line_search, preset="paper", difference_step=spacing)
    return VRPOptimizer(problem.start, step=1.0, method=method, hess=metric, seed=seed)


def values(optimizer: VRPOptimizer, problem: Instance, budget: int = BUDGET) -> Iterator[float]:
    for _ in range(budget):
        x = optimizer.ask()
        optimizer.tell(x, value := problem.f(x))
        yield value


def pursue(hessian: str, line_search: str, problem: Instance, seed: int) -> Outcome:
    optimizer = start(hessian, line_search, problem, seed)
    best = np.inf
    for count, value in enumerate(values(optimizer, problem), start=1):
        if value < best and (best := value) <= TARGET:
            return Outcome(count, best)
    return Outcome(BUDGET, best)
