"""The edge of a region in which evaluations fail, as a plane between failures and successes."""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from vrpopt.methods.model.numerics import length, row_squares
from vrpopt.methods.protocol import Array

FAR = 8.0  # failures beyond this many radii say little about a curved edge here
SUM_WEIGHT = 100.0  # holds the weights of each hull to a sum of 1


def find_wall(successes: Array, failures: Array) -> tuple[Array, float] | None:
    """The normal and the distance of the plane with the widest margin. Both sets are sorted by distance.

    Where no plane separates them, because the edge is curved, the farthest points are left out.
    """
    n = successes.shape[1]
    radius = FAR
    while True:
        good, bad = (points[row_squares(points) <= radius**2] for points in (successes, failures))
        if not len(good) or not len(bad) or radius < 1 / FAR:
            return None
        sums = np.zeros((2, len(good) + len(bad)))
        sums[0, : len(good)] = sums[1, len(good) :] = SUM_WEIGHT
        points = np.vstack([-good, bad]).T / radius
        try:
            weights = nnls(np.vstack([points, sums]), np.r_[np.zeros(n), SUM_WEIGHT, SUM_WEIGHT])[0]
        except RuntimeError:
            return None
        normal = points @ weights  # from the nearest point of one hull to that of the other
        if length(normal) > 0:
            normal /= length(normal)
            inner, outer = max((good @ normal).max(), 0), (bad @ normal).min()
            if inner < outer:
                return normal, float(inner + outer) / 2
        radius /= 2
