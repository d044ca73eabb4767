"""A point that has been proposed and not yet observed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.kriging.transform import OutputTransform
from vrpopt.methods.model.numerics import TINY
from vrpopt.methods.model.subproblem.merit import Merit
from vrpopt.methods.model.subproblem.plan import Plan

NOISE_ALLOWANCE = 2.0  # A step may fall short by this many standard deviations of the noise without blame.


@saved
@dataclass(frozen=True)
class Forecast:
    """What the model said of a step: enough to judge it, however many fits later its value arrives."""

    merit: Merit
    transform: OutputTransform
    level: float
    offset: float
    reduction: float
    allowance: float
    unsure: bool  # Such a step was taken only because a worker was free.
    at_edge: bool  # A hidden constraint held it.

    @classmethod
    def of(cls, plan: Plan, s: Array, *, unsure: bool) -> Forecast:
        level, reduction = plan.merit(plan.levels), plan.offset - plan.rise(s)
        allowance = NOISE_ALLOWANCE * plan.noise
        transform, at_edge = plan.surrogate.transform, plan.edge is not None
        return cls(plan.merit, transform, level, plan.offset, reduction, allowance, unsure, at_edge)

    def ratio(self, levels: Array) -> float:
        """The ratio ρ of the actual to the predicted reduction. NaN for a failure."""
        if self.merit.strays(levels):
            return 0.0
        rise = self.transform(np.array([self.merit(levels) - self.level]))[0]
        return float((self.offset - rise + self.allowance) / (self.reduction + self.allowance + TINY))


@saved
@dataclass(frozen=True)
class Trial:
    id: int
    point: Array  # This is in the task's coordinates.
    base: Array  # The move set out from here, in the coordinates of the feasible set.
    forecast: Forecast | None = None  # Only a trust-region step has one.
    is_leap: bool = False  # It looks beyond failures, and outside the trust region.
