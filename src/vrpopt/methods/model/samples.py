"""The stored evaluations, and the window of them that is fitted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vrpopt._kernels.model_window import has_row, highest_rise, nearest_first
from vrpopt.methods.model.metric import Metric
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
        at = self.count % len(self.points)
        if self.count >= len(self.points) and has_row(self.points[at : at + 1], centre):
            self.count += 1
            at = self.count % len(self.points)
        self.points[at], self.outputs[at] = point, outputs
        self.count += 1

    def has(self, point: Array) -> bool:
        return has_row(self.points[: self.count], point)

    def around(self, centre: Array, level: float, metric: Metric, size: int) -> Window:
        z, squares, outputs = nearest_first(
            self.points[: self.count], self.outputs[: self.count], centre, metric.inverse
        )
        highest, all_usable = highest_rise(
            outputs, squares, level, size, len(centre), PENALTY_GAP, LARGEST_RISE
        )
        if all_usable:
            return Window(z, squares, outputs, size, metric.axes, z[:0])
        usable = outputs[:, 0] - level <= highest
        return Window(z[usable], squares[usable], outputs[usable], size, metric.axes, z[~usable])


class Window:
    """Evaluations in the coordinates z, nearest first. The fit takes those in `z`."""

    def __init__(
        self, z: Array, squares: Array, outputs: Array, size: int, axes: Array, failures: Array
    ) -> None:
        self.all_z, self.all_outputs, self.axes, self.failures = z, outputs, axes, failures
        self.z, self.squares, self.outputs = z[:size], squares[:size], outputs[:size]
