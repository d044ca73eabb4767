"""Moves of one variable, and the search for a length at which such a move has the effect that is wanted."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vrpopt.core.events import Told
from vrpopt.core.points import key_of
from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.problem.definition import Problem
from vrpopt.problem.space import Space
from vrpopt.problem.substitutes import nearest_allowed
from vrpopt.problem.variable import RELATIVE_STEP
from vrpopt.stages.step_bound import MAX_LEAP

FIRST_GROWTH = 4.0  # A move that shows nothing is often just too short. Each further one grows faster.
MAX_SHRINK = 1e-8  # A value can rise much faster than a square, so one reading is trusted only so far.
NARROW = 2.0  # Once two lengths are this close, the longer one ends in the next cell of a rounded input.
FINEST_SHARE = 1e-3  # The end of a plateau is placed to this share of its width at best.
REPEATED_SHARE = 0.95  # A move whose evaluation was lost is made again at this share of its length.
FARTHEST = 1e6  # Without a bound, no test takes a variable beyond this many times its start or its step.
MAX_TRIES = 24  # That spans fifty powers of ten, with some left to narrow them down.


@saved
@dataclass
class Move:
    """Lengths are in first steps. `short` was the longest with too little effect, and `long` the reverse."""

    variable: int  # This counts the free variables.
    sign: float
    length: float
    limit: float
    short: float = 0.0
    long: float = math.inf
    resolution: float = math.inf  # A dip this wide must not fit between `short` and `long`.
    growth: float = FIRST_GROWTH
    tries: int = 0
    id: int | None = None  # Its evaluation is pending under this id.
    done: bool = False

    def retreat(self) -> None:
        """After a failure, which does not say by how much the move was too long."""
        self.shorten(self.growth**2)
        self.growth *= FIRST_GROWTH

    def lengthen(self, factor: float | None = None) -> None:
        """`factor` is the one that the effect calls for, if any was seen."""
        self.short = self.length
        self._go(self.length * min(factor or self.growth, MAX_LEAP))
        self.growth *= FIRST_GROWTH

    def shorten(self, excess: float) -> None:
        """The effect was this many times the one wanted, and is taken to grow as the square of the length."""
        self.long = self.length
        self._go(self.length * max(excess**-0.5, MAX_SHRINK))

    def repeat(self) -> None:
        """No point is asked twice, so the next lies just beside it."""
        self.tries, self.length = self.tries + 1, REPEATED_SHARE * self.length
        self.done = self.tries >= MAX_TRIES

    def _go(self, length: float) -> None:
        self.tries += 1
        gap = min((NARROW - 1) * self.short, max(self.resolution, FINEST_SHARE * self.short))
        if self.short >= self.limit or self.long <= self.short + gap or self.tries >= MAX_TRIES:
            self.done = True
            return
        if self.short and self.long < math.inf:
            # Staying in the middle third, in the logarithm, narrows the bracket whatever the function does.
            third = (self.long / self.short) ** (1 / 3)
            length = min(max(length, self.short * third), self.long / third)
        self.length = min(length, self.limit)


def farthest_move(space: Space, variable: int, z: float, sign: float) -> float:
    """How far a variable at `z` may move to find out whether it matters: to its bound, if it has one."""
    room, start = (
        sign * ((space.z_upper if sign > 0 else space.z_lower)[variable] - z),
        space.z_start[variable],
    )
    if room < math.inf:
        return float(room)
    if variable in space.logs:
        reach = math.log(FARTHEST) / space.scale[variable] + sign * start
    else:  # A tiny start may be a lazy zero.
        reach = max(FARTHEST * max(abs(start), 1), RELATIVE_STEP / space.scale[variable])
    return float(max((1 - FINEST_SHARE) * reach - sign * z, abs(z - start)))


def moved(problem: Problem, centre: Array, shift: Array, units: Array) -> bytes:
    """The allowed point nearest to the centre plus `shift`, by a distance that counts in these units."""
    space = problem.space
    origin = space.scaled(centre)
    z = nearest_allowed(problem, origin, origin + shift, units)
    point = space.unscaled(z)
    # Scaling and unscaling must not move the other variables.
    point[space.free[z == origin]] = centre[space.free[z == origin]]
    return key_of(centre if problem.constraints.linear_violation(point) else point)


def levels_of(problem: Problem, told: Told) -> Array:
    """The value that is minimized, and then the constraints. All are NaN for a failure."""
    levels = np.array([problem.sign * told.fun, *told.constraints])
    return np.full_like(levels, math.nan) if told.failed else levels
