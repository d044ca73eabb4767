"""A hidden constraint, beyond which evaluations fail, as a plane between failures and successes."""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from vrpopt.core.protocol import Array
from vrpopt.methods.model.numerics import length, row_squares

# One plane describes the edge over at most the first number of radii, and is useless below the second.
MAX_PLANE_REACH, MIN_PLANE_REACH = 8.0, 0.1
NEWTON_STEPS = 40  # The analytic centre usually takes about ten.


def separating_plane(successes: Array, failures: Array) -> tuple[Array, float] | None:
    """The unit normal and the distance of a plane that separates the two, or None.

    Where the edge is too curved for one plane, the farthest points are left out.
    """
    points = np.vstack([successes, failures])
    sides = np.r_[-np.ones(len(successes)), np.ones(len(failures))]
    squares, radius = row_squares(points), MAX_PLANE_REACH
    while (
        radius > MIN_PLANE_REACH
        and (failed := sides[(near := squares <= radius**2)] > 0).any()
        and not failed.all()
    ):
        # A plane p = (normal, distance) separates the points where margins @ p > 0.
        margins = np.column_stack([points[near], -np.ones(len(failed))]) * sides[near, None]
        if (plane := _separating(margins)) is not None:
            plane = _analytic_centre(margins, plane)
            plane /= length(plane[:-1])
            return plane[:-1], max(float(plane[-1]), 0.0)
        radius /= 2
    return None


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
