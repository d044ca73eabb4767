"""The points before there are enough for a fit."""

from __future__ import annotations

import numpy as np

from vrpopt._kernels.geometry import normalize
from vrpopt.core.protocol import Array
from vrpopt.methods.model.numerics import length, row_squares
from vrpopt.methods.model.subproblem.step import Limits

DOWNHILL_LENGTH = 3.0  # The n moves before it have made about one step's progress each.
SAME_POINT = 0.1  # A point within this share of a step of another adds little to a first fit.
MAX_REDRAWS = 3  # If so many other draws are that close too, there is no more room.


def random_direction(n: int, rng: np.random.Generator) -> Array:
    direction = rng.standard_normal(n)
    normalize(direction)
    return direction


def opening_move(number: int, first: float, limits: Limits, taken: Array, rng: np.random.Generator) -> Array:
    """From the best point so far: forward along each axis by `first`, then backward, then at random.

    A move that would end beside one of the points `taken` gets a random direction and length.
    """
    n = limits.normals.shape[1]
    turn, axis = divmod(number, n)
    direction = random_direction(n, rng) if turn > 1 else (1 - 2 * turn) * np.eye(n)[axis]
    distance = 1.0 if turn else first
    s = limits.move(np.zeros(n), direction, distance)
    for _ in range(MAX_REDRAWS):
        if _is_apart(s / distance, taken / distance):
            break
        s = limits.move(np.zeros(n), random_direction(n, rng), distance * rng.lognormal())
    return s


def downhill_move(steps: Array, values: Array, limits: Limits) -> Array | None:
    """Once n + 1 points give a gradient, a move down it also gives the mean curvature."""
    rises = values[1:] - values[0]
    if not 0 < abs(rises).max() < np.inf:
        return None
    gradient = np.linalg.lstsq(steps[1:], rises / abs(rises).max(), rcond=None)[0]
    if not length(gradient) > 0:  # Points that rounding has left in a plane can hide every rise.
        return None
    s = limits.nearest(-DOWNHILL_LENGTH / length(gradient) * gradient)
    # At a corner the move can shrink to nothing, or land on a point that is known.
    return s if _is_apart(s, steps) else None


def _is_apart(s: Array, others: Array) -> bool:
    return bool((row_squares(others - s) > SAME_POINT**2).all())
