"""A line through a known point. Every evaluation of a run lies on one."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved

# A symmetric pair of points cancels the third derivative, so a pair stays symmetric as long as the box
# leaves it this share of its spacing.
_SYMMETRIC_SHARE = 0.25

# What a line is for. Not an enum, whose members are slow to look up.
SCOUT = "scout"  # to find a first point that does not fail
PROBE = "probe"  # the curvature along a random direction
CORRECTION = "correction"  # the curvature along the direction that a probe would make negative
SEARCH = "search"
EDGE = "edge"  # a search along a hidden constraint, beyond which evaluations fail
RELEASE = "release"  # does a variable want to leave its bound?
MERGE = "merge"  # the sum of steps that succeeded at the same time


@saved
@dataclass(eq=False)
class Line:
    """The points `anchor + t * direction`, which are inside the bounds for `low <= t <= high`."""

    purpose: str
    anchor: Array
    value: float  # at the anchor
    direction: Array
    step: float  # the distance in t that was intended
    low: float = -math.inf
    high: float = math.inf
    offsets: list[float] = field(default_factory=list)  # the t evaluated so far
    values: list[float] = field(default_factory=list)  # infinite where the evaluation failed
    waiting: int = 0
    intact: bool = True  # false once a point was given up
    gain: float = 0.0  # the largest improvement on the anchor so far
    gain_offset: float = 0.0
    cause: Array | None = None  # of a correction: the direction and the curvature of its probe
    cause_curvature: float = 0.0

    def single(self) -> list[float]:
        """One step forward, or as far as the bounds allow."""
        if self.step <= self.high:
            return [self.step]
        return [self.high] if self.high > 0 else [max(-self.step, self.low)]

    def is_cramped(self) -> bool:
        """Whether a bound is too close for a pair of points on both sides."""
        return min(self.high, -self.low) < _SYMMETRIC_SHARE * self.step

    def pair(self) -> list[float]:
        """Two offsets that determine a parabola with the anchor: on both sides if there is room."""
        if self.low <= -self.step and self.step <= self.high:
            return [self.step, -self.step]
        near, far = min(self.high, -self.low), max(self.high, -self.low)
        if near >= _SYMMETRIC_SHARE * min(self.step, far):
            return [near, -near]
        end = min(2 * self.step, far) * (1 if self.high == far else -1)
        return [end / 2, end]

    def parabola(self) -> tuple[float, float]:
        """The first and second derivative at the anchor, from the first two points. Not finite if one failed.

        The second is equation (27), in the form for unequal distances that its footnote allows.
        """
        offsets, values = self.offsets, self.values
        return parabola(offsets[0], values[0] - self.value, offsets[1], values[1] - self.value)


def parabola(s: float, rise_s: float, t: float, rise_t: float) -> tuple[float, float]:
    """The first and second derivative at 0 of the parabola through (0, 0), (s, rise_s) and (t, rise_t)."""
    if s == 0 or t == 0 or s == t:
        return math.nan, math.nan
    curvature = 2 * (rise_s / s - rise_t / t) / (s - t)
    return rise_s / s - curvature * s / 2, curvature
