"""The simplest hidden constraint: a plane between failures and successes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.numerics import length

MIN_FAILURES = 2  # One alone is as likely to have struck by chance.
NEWTON_STEPS = 40  # The analytic centre usually takes about ten.


@saved
@dataclass(frozen=True)
class Plane:
    """Where an edge is straight, it takes half of the evaluations that a model of any shape does."""

    outward: Array  # This has unit length.
    distance: float

    @classmethod
    def between(cls, steps: Array, failed: NDArray[np.bool_]) -> Plane | None:
        """None unless it has all the failures on one side, and the centre and all successes on the other."""
        if np.count_nonzero(failed) < MIN_FAILURES:
            return None
        points, sides = np.vstack([steps, 0 * steps[0]]), np.append(np.where(failed, 1.0, -1.0), -1.0)
        # A plane p = (normal, distance) separates the points where margins @ p > 0.
        margins = np.column_stack([points, -np.ones(len(points))]) * sides[:, None]
        if (plane := _separating(margins)) is None:
            return None
        plane = _analytic_centre(margins, plane)
        plane /= length(plane[:-1])
        return cls(plane[:-1], max(float(plane[-1]), 0.0))

    def room(self, steps: Array) -> Array:
        """Negative for each step beyond it. Any other has all the room that it needs."""
        gaps = self.distance - steps @ self.outward
        return np.where(gaps < 0, gaps, np.inf)

    def retreat(self, s: Array) -> Array:
        """The first step that meets it, on the way from `s` to the centre."""
        reach = float(s @ self.outward)
        return s if reach <= self.distance else s * (self.distance / reach)


def _separating(margins: Array) -> Array | None:
    """The point of the margins' convex hull that is nearest to zero separates them, unless it is zero."""
    system = np.vstack([margins.T, np.ones(len(margins))])
    try:
        plane = nnls(system, np.eye(len(system))[-1])[0] @ margins
    except RuntimeError:
        return None
    return plane if (margins @ plane > 0).all() else None


def _analytic_centre(margins: Array, plane: Array) -> Array:
    """The plane in the middle of all that separate, so that a point on it is as likely to fail as not.

    The widest margin would not do: the closest pair of points decides it, and leaves its tilt at an extreme.
    """
    count = len(margins)
    plane = plane / length(plane)
    for _ in range(NEWTON_STEPS):
        scaled = margins / (margins @ plane)[:, None]
        system = np.vstack([scaled, np.sqrt(count) * np.eye(len(plane))])
        move = np.linalg.lstsq(system, np.r_[np.ones(count), -np.sqrt(count) * plane], rcond=1e-15)[0]
        changes = scaled @ move
        plane = plane + move / max(1, -2 * changes.min())
        if length(changes) < 0.1:
            break
    return plane
