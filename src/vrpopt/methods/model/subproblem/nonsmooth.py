"""Minimizes a formula with kinks that it does not declare, by BFGS with a weak Wolfe line search.

On such functions BFGS converges linearly where Newton's method jams: see Lewis and Overton, "Nonsmooth
optimization via quasi-Newton methods".
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vrpopt.core.protocol import Array
from vrpopt.methods.model.numerics import TINY, length, row_squares
from vrpopt.methods.model.subproblem.merit import Merit
from vrpopt.methods.model.subproblem.pieces import Pieces
from vrpopt.methods.model.subproblem.step import Limits
from vrpopt.methods.model.subproblem.terms import Terms

ITERATIONS_PER_VARIABLE = 20  # Each kink takes several iterations to show in the matrix.
WOLFE_DECREASE, WOLFE_CURVATURE = 1e-4, 0.5  # These are the usual values for kinks.
MAX_BISECTIONS = 20  # A line search that needs more has met the error of the differenced gradient.
FIRST_LENGTH = 0.1  # The first move is short, since it crosses a kink unawares.
STALE_GAIN = 1e-3  # The search ends once 2n iterations add less than this share to the gain.
OFF_KINK = 0.03  # On a kink the gradient means nothing, so the search starts this far from the point given.


@dataclass
class PenalizedMerit:
    """The merit above `levels`. The ball and the limits are penalties, with kinks like any others."""

    model: Pieces
    terms: Terms
    merit: Merit
    limits: Limits
    price: float
    toll: float
    levels: Array
    last: float = 0.0

    def value(self, s: Array) -> float:
        self.last = float(self._at_each(s[None], self.model.at_each(s[None]))[0])
        return self.last

    def gradient(self, s: Array) -> Array:
        lengths, pieces = self.model.along_tangents(s)
        return np.nan_to_num(self._at_each(s + np.diag(lengths), pieces) - self.last) / lengths

    def _at_each(self, steps: Array, pieces: Array) -> Array:
        levels, lengths, limits = self.terms.levels(pieces), np.sqrt(row_squares(steps)), self.limits
        heights, violations = steps @ limits.normals.T, self.merit.violations
        outside = np.maximum(np.maximum(limits.lower - heights, heights - limits.upper), 0).sum(axis=1)
        costs = levels[:, 0] - self.levels[0] + self.toll * lengths**2 / 2
        if self.merit.weights is not None:
            costs += (violations(levels[:, 1:]) - violations(self.levels[1:])) @ self.merit.weights
        return costs + self.price * (outside + np.maximum(lengths - 1, 0))


def minimize_nonsmooth(
    value: Callable[[Array], float], gradient: Callable[[Array], Array], s: Array
) -> Array:
    """`gradient` is called only at the point that `value` was last called at."""
    s = s + OFF_KINK * np.cos(np.arange(len(s)))
    n, values, here = len(s), [value(s)], gradient(s)
    inverse = np.eye(n) * FIRST_LENGTH / (length(here) + TINY)
    for _ in range(ITERATIONS_PER_VARIABLE * n):
        direction = -inverse @ here
        descent = float(direction @ here)
        if not descent < 0:
            break
        low, high, share, start = 0.0, math.inf, 1.0, s
        for _ in range(MAX_BISECTIONS):
            if (
                not (reached := value(trial := start + share * direction))
                < values[-1] + WOLFE_DECREASE * share * descent
            ):
                high = share
            else:
                s, lowest, later = trial, reached, gradient(trial)
                if later @ direction >= WOLFE_CURVATURE * descent:
                    break
                low = share
            share = 2 * low if high == math.inf else (low + high) / 2
        else:
            break
        move, change, here = s - start, later - here, later
        keep = np.eye(n) - np.outer(move, change) / (move @ change)
        inverse = keep @ inverse @ keep.T + np.outer(move, move) / (move @ change)
        values.append(lowest)
        if len(values) > 2 * n and values[-1 - 2 * n] - lowest < STALE_GAIN * (values[0] - lowest):
            break
    return s
