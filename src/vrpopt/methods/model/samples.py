"""The stored evaluations, and the window of them that is fitted."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vrpopt.methods.model.metric import Metric
from vrpopt.methods.model.numerics import TINY, row_squares
from vrpopt.methods.model.state import saved
from vrpopt.methods.protocol import Array

POINTS_PER_VARIABLE = 6
SPARE_POINTS = 10
STORED_WINDOWS = 4  # older points have been left far behind
EXACT_SURPLUS = 1.3  # points for each coefficient, in the fit of an exact quadratic
EXACT_COEFFICIENTS = 1400  # the most for that fit: 51 variables, and a tenth of a second

# Values this many times further above the centre than all lower ones are penalties, not measurements.
PENALTY_GAP = 1e4
# Higher values than this, relative to the typical one, would overflow in the fit.
LARGEST_RISE = 1e40

SEPARABLE_DEGREES = np.array([2, 3, 4])


def coefficient_count(n: int) -> int:
    return (n + 1) * (n + 2) // 2


def window_size(n: int, chosen: int | None) -> int:
    return POINTS_PER_VARIABLE * n + SPARE_POINTS if chosen is None else max(chosen, n + 2)


def exact_fit_size(n: int) -> int:
    """The points that the fit of an exact quadratic takes; 0 where it would cost too much."""
    size = coefficient_count(n)
    return int(EXACT_SURPLUS * size) + SPARE_POINTS if size <= EXACT_COEFFICIENTS else 0


@saved
@dataclass
class Samples:
    """A ring of the latest points. Column 0 of `outputs` is the objective, NaN for a failure."""

    points: Array
    outputs: Array
    count: int = 0

    @classmethod
    def empty(cls, n: int, outputs: int, window: int) -> Samples:
        capacity = max(STORED_WINDOWS * window, exact_fit_size(n))
        return cls(np.zeros((capacity, n)), np.zeros((capacity, outputs)))

    def add(self, point: Array, outputs: Array, centre: Array) -> None:
        """Overwrites the oldest point, unless that is the centre."""
        if self.count >= len(self.points) and (self.points[self.count % len(self.points)] == centre).all():
            self.count += 1
        at = self.count % len(self.points)
        self.points[at], self.outputs[at] = point, outputs
        self.count += 1

    def has(self, point: Array) -> bool:
        return bool((self.points[: self.count] == point).all(axis=1).any())

    def around(self, centre: Array, level: float, metric: Metric, size: int) -> Window:
        z = (self.points[: self.count] - centre) @ metric.inverse.T
        squares = row_squares(z)
        order = np.argsort(squares, kind="stable")
        z, squares, outputs = z[order], squares[order], self.outputs[order]
        usable = outputs[:, 0] - level <= _highest_rise(outputs[:size, 0] - level, squares[:size], z.shape[1])
        if usable.all():
            return Window(z, outputs, size, metric.axes, z[:0])
        return Window(z[usable], outputs[usable], size, metric.axes, z[~usable])


def _highest_rise(rises: Array, squares: Array, n: int) -> float:
    """The highest value, above that at the centre, that is not a penalty."""
    positive = rises > 0
    order = np.argsort(rises[positive])
    rises, squares = rises[positive][order], squares[positive][order]
    if not len(rises):
        return np.inf
    for gap in np.flatnonzero(rises[1:] > PENALTY_GAP * rises[:-1]):
        # A jump is no penalty where it comes from a few values close to the level, or from distance.
        lower_side = len(positive) - len(rises) + gap + 1
        if (
            lower_side >= min(n + 2, len(positive) / 2)
            and squares[: gap + 1].max() > squares[gap + 1 :].min() / 10
        ):
            return float(rises[gap])
    return float(LARGEST_RISE * rises[len(rises) // 2])


class Window:
    """Evaluations in the coordinates z, nearest first. The fit takes those in `z`."""

    def __init__(self, z: Array, outputs: Array, size: int, axes: Array, failures: Array) -> None:
        self.all_z, self.all_outputs, self.failures = z, outputs, failures
        self.z, self.outputs = z[:size], outputs[:size]
        self.squares = row_squares(self.z)
        reaches = row_squares(axes)
        self._moves = self.z @ axes.T
        self._mean_reach = np.sqrt(reaches.sum() / len(reaches))
        self._reaches = np.sqrt(reaches) + TINY
        self.variable_axes = axes / self._reaches[:, None]

    @cached_property
    def t(self) -> Array:
        """The moves in the user's scale. Functions tend to bend on that scale, whatever the metric."""
        return self._moves / self._mean_reach

    @cached_property
    def features(self) -> Array:
        """Powers of each variable by itself."""
        single = self._moves / self._reaches
        powers = np.cumprod(np.broadcast_to(single, (SEPARABLE_DEGREES.max(), *single.shape)), axis=0)
        return powers[SEPARABLE_DEGREES - 1]
