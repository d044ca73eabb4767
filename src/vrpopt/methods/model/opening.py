"""The points before there are enough for a fit."""

from __future__ import annotations

import numpy as np

from vrpopt._kernels.geometry import normalize
from vrpopt.methods.model.numerics import length, row_squares
from vrpopt.methods.model.samples import Window
from vrpopt.methods.model.step import Limits
from vrpopt.methods.protocol import Array

DOWNHILL_LENGTH = 3.0  # the n moves before it have made about one step's progress each
# A move that rises by this many times the size of the value itself shows that the step is far too large.
# The size depends on an arbitrary offset, so the step shrinks only so often; one too small costs little.
WILD_RISE, OVERSHOOTS, STRONGEST_SHRINK = 1e3, 2, 1 / 300
SAME_POINT = 0.1  # in steps: a point this close to another adds little to a first fit
REDRAWS = 3  # of such a point; if all are that close too, there is no more room


def overshoot(level: float, value: float) -> float | None:
    """The factor that would have made the rise about as large as the level, if it was wildly larger."""
    rise = value - level
    return max((abs(level) / rise) ** 0.5, STRONGEST_SHRINK) if rise > WILD_RISE * abs(level) > 0 else None


def random_direction(n: int, rng: np.random.Generator) -> Array:
    direction = rng.standard_normal(n)
    normalize(direction)
    return direction


def opening_move(number: int, limits: Limits, taken: Array, rng: np.random.Generator) -> Array:
    """From the best point so far: forward along each axis, then backward, then at random.

    A move that would end beside one of the points `taken` gets a random direction and length.
    """
    n = limits.normals.shape[1]
    turn, axis = divmod(number, n)
    direction = random_direction(n, rng) if turn > 1 else (1 - 2 * turn) * np.eye(n)[axis]
    z = limits.move(np.zeros(n), direction, 1.0)
    for _ in range(REDRAWS):
        if _is_apart(z, taken):
            break
        z = limits.move(np.zeros(n), random_direction(n, rng), rng.lognormal())
    return z


def downhill_move(window: Window, limits: Limits) -> Array | None:
    """Once n + 1 points give a slope, a move down it also gives the mean curvature."""
    rises = window.outputs[1:, 0] - window.outputs[0, 0]
    if not 0 < abs(rises).max() < np.inf:
        return None
    slope = np.linalg.lstsq(window.z[1:], rises / abs(rises).max(), rcond=None)[0]
    z = limits.nearest(-DOWNHILL_LENGTH / length(slope) * slope)
    # At a corner the move can shrink to nothing, or land on a point that is known.
    return z if _is_apart(z, window.z) else None


def _is_apart(z: Array, others: Array) -> bool:
    return bool((row_squares(others - z) > SAME_POINT**2).all())
