"""What every benchmark problem consists of."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import LinearConstraint

STEP_SHARE = 0.3  # of |x0|: what a user who knows only the order of magnitude would choose


@dataclass(frozen=True, eq=False)
class Constraints:
    """Nonlinear ones come with each evaluation, and are met at c <= 0. Linear ones are known in advance."""

    nonlinear: Callable[[np.ndarray], np.ndarray]
    is_equality: np.ndarray  # which of the nonlinear ones are met only at c == 0
    linear: LinearConstraint | None = None


NAMED_COMBINATIONS = {
    "squares": lambda outputs: np.square(outputs).sum(),
    "abs": lambda outputs: np.abs(outputs).sum(),
    "max": np.max,
}


@dataclass(frozen=True, eq=False)
class Outputs:
    """The vector that an evaluation returns, and how it makes the value: as vrpopt's `combine` says."""

    simulate: Callable[[np.ndarray], np.ndarray]
    combine: str | Callable[[np.ndarray, np.ndarray], float] = "squares"

    def value(self, x: np.ndarray, outputs: np.ndarray) -> float:
        if callable(self.combine):
            return self.combine(x, outputs)
        return float(NAMED_COMBINATIONS[self.combine](outputs))

    def f(self, x: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            outputs = self.simulate(x)
            return math.nan if np.isnan(outputs).any() else self.value(x, outputs)

    def residuals(self, x: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """A vector whose sum of squares is the value, for the solvers of least-squares problems."""
        return outputs if self.combine == "squares" else self.combine.residuals(x, outputs)


@dataclass(frozen=True, eq=False)
class Problem:
    name: str
    f: Callable[[np.ndarray], float]
    x0: np.ndarray
    step: np.ndarray
    budget: int
    lower: np.ndarray | None = None  # both bounds or neither; entries may be infinite
    upper: np.ndarray | None = None
    minimum: float | None = None  # where it is known in advance
    constraints: Constraints | None = None
    integers: int = 0  # how many of the leading variables are whole numbers
    outputs: Outputs | None = None  # where f is made from several

    @property
    def n(self) -> int:
        return len(self.x0)

    @property
    def bounded(self) -> bool:
        return self.lower is not None

    def violation(self, x: np.ndarray, nonlinear: np.ndarray) -> float:
        """The largest amount by which a constraint or bound is missed; NaN if one is undefined."""
        excess = [np.where(self.constraints.is_equality, np.abs(nonlinear), nonlinear)]
        if self.constraints.linear is not None:
            excess += [-slack for slack in self.constraints.linear.residual(x)]
        if self.bounded:
            excess += [self.lower - x, x - self.upper]
        return float(np.concatenate(excess).max(initial=0.0))

    @cached_property
    def f0(self) -> float:
        return float(self.f(self.x0))

    @cached_property
    def key(self) -> str:
        """A file name that changes with the problem, so that stale runs are not reused."""
        numbers = [self.x0, self.step, self.budget, self.f0]
        if self.bounded:
            numbers += [self.lower, self.upper]
        text = " ".join(f"{number:.8e}" for number in np.hstack(numbers))
        return f"{self.name}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"


def usual_step(x0: np.ndarray, width: np.ndarray | float = np.inf) -> np.ndarray:
    """A share of each variable's size, and at most a third of the width between its bounds."""
    return np.minimum(STEP_SHARE * np.where(x0 == 0, 1.0, np.abs(x0)), width / 3)
