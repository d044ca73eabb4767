"""A point that has been proposed and not yet observed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vrpopt.methods.model.merit import Merit
from vrpopt.methods.model.numerics import TINY
from vrpopt.methods.model.plan import Plan
from vrpopt.methods.model.warp import Warp
from vrpopt.methods.protocol import Array
from vrpopt.methods.state import saved

NOISE_ALLOWANCE = 2.0  # standard deviations by which a step may fall short and still have kept its promise


@saved
@dataclass(frozen=True)
class Forecast:
    """What the model said of a step: enough to judge it, however many fits later its value arrives."""

    merit: Merit
    warp: Warp
    level: float
    offset: float
    promise: float
    allowance: float
    main: bool  # rather than the longer one beside it
    unsure: bool  # taken only because a worker was free

    @classmethod
    def of(cls, plan: Plan, z: Array, *, main: bool, unsure: bool) -> Forecast:
        level, promise = plan.merit(plan.levels), plan.offset - plan.rise(z)
        allowance = NOISE_ALLOWANCE * plan.noise
        return cls(plan.merit, plan.models[0].warp, level, plan.offset, promise, allowance, main, unsure)

    def kept(self, outputs: Array) -> float:
        """The share of the promised decrease that came true. NaN for a failure."""
        if self.merit.strays(outputs):
            return 0.0
        rise = self.warp(np.array([self.merit(outputs) - self.level]))[0]
        return float((self.offset - rise + self.allowance) / (self.promise + self.allowance + TINY))


@saved
@dataclass(frozen=True)
class Trial:
    id: int
    point: Array  # in the task's coordinates
    base: Array  # where the step or probe set out from, in the region's
    forecast: Forecast | None = None  # for a step
