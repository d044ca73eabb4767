"""What a Gauss–Newton step from the best point of a fit would still gain."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from vrpopt.core.events import Told
from vrpopt.core.protocol import Array, Estimate
from vrpopt.core.state import saved
from vrpopt.problem.definition import Problem
from vrpopt.stages.step_bound import MAX_LEAP

# A fit that stalls with less than this share of its value left to gain has been stopped by rounding.
FITTED_SHARE = 1e-7
WORTHWHILE_SHARE = 1e-2  # A smaller share of the value is not worth an evaluation, once a fit has converged.
AIMED_GAIN = 8.0  # A step is aimed to gain this many visible changes. A longer one leaves a curved valley.


@saved
@dataclass
class Secants:
    """A Jacobian from the poll's own moves. It shows a narrow valley that a spoilt model has missed."""

    problem: Problem
    centre: Array  # These are the residuals there.
    ends: dict[tuple[int, float], tuple[float, Array]] = field(default_factory=dict)

    @classmethod
    def at(cls, problem: Problem, best: Told) -> Secants | None:
        """None unless it is a fit that only bounds can hold."""
        if not problem.is_fit or problem.constraints or best.outputs is None:
            return None
        return cls(problem, _residuals(problem, best))

    def note(self, variable: int, sign: float, length: float, told: Told) -> None:
        """A later move of the same variable to the same side takes its place."""
        if not told.failed and told.outputs is not None and variable not in self.problem.space.grids:
            self.ends[variable, sign] = length, _residuals(self.problem, told)

    def step(self, visible: float) -> Array | None:
        """For the variables that moved both ways. None if it promises no gain that is worth a test."""
        variables = [i for i, sign in self.ends if sign > 0 and (i, -sign) in self.ends]
        if len(variables) < 2:
            return None
        pairs = [(self.ends[i, 1.0], self.ends[i, -1.0]) for i in variables]
        spans = np.array([up[0] + down[0] for up, down in pairs])
        changes = np.transpose([up[1] - down[1] for up, down in pairs])
        if not np.isfinite(changes).all():
            return None
        step = np.linalg.lstsq(changes, -self.centre, rcond=None)[0]
        promised, value = float(np.sum((changes @ step) ** 2)), float(self.centre @ self.centre)
        aim = max(AIMED_GAIN * visible, FITTED_SHARE * value)
        if promised <= max(aim / 2, WORTHWHILE_SHARE * value):
            return None
        # At first the value falls twice as fast as it does over the whole step.
        share = min(aim / (2 * promised), MAX_LEAP / 2 / abs(step).max())
        shift = np.zeros(len(self.problem.space.free))
        shift[variables] = share * step * spans
        return shift


def _residuals(problem: Problem, told: Told) -> Array:
    assert problem.combination is not None and told.outputs is not None
    return problem.combination.residuals(np.frombuffer(told.key), told.outputs.ravel())


def is_fitted(problem: Problem, best: Told, estimate: Estimate) -> bool:
    """Whether a step by the method's Jacobian would gain next to nothing."""
    jacobian, is_squares = estimate.jacobian, problem.combination and problem.combination.name == "squares"
    if not is_squares or problem.constraints or best.outputs is None or jacobian is None:
        return False
    if jacobian.shape[0] != best.outputs.size or not np.isfinite(jacobian).all():
        return False
    explained = best.outputs.ravel() @ np.linalg.qr(jacobian).Q
    return bool(explained @ explained < FITTED_SHARE * best.fun)
