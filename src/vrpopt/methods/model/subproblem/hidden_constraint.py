"""A hidden constraint: the steps that the model of failures expects to succeed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.failures import FailureModel, Hypothesis
from vrpopt.methods.model.numerics import TINY, length, row_squares
from vrpopt.methods.model.subproblem.step import Limits

WHITENING_PASSES = 3  # More would follow the points' accidents.
# A retreat from a step tries these shares of it, and then so many between the two that enclose the edge.
RETREATS, FINE_RETREATS = np.array([1, 0.97, 0.92, 0.8, 0.65, 0.5, 0.3, 0.1, 0.03, 0.01, 0]), 9
LEAST_ROOM = 0.1  # However much is asked for, the refuge has this much more of a margin.
MINUTE = 0.1  # A step of this share of the way to the near points would only creep up to the edge.


@saved
@dataclass(frozen=True)
class HiddenConstraint:
    """A step meets it if its margin in the model is at least `least`."""

    model: FailureModel
    whitening: Array
    least: float
    refuge: Array  # This step meets it.

    @classmethod
    def around(
        cls, steps: Array, failed: NDArray[np.bool_], limits: Limits, least: float, last: Hypothesis
    ) -> HiddenConstraint:
        """From evaluations at these steps from the centre, which is not among them."""
        whitening, centre = _whitening(steps), np.zeros(steps.shape[1])
        steps, failed = np.vstack([steps, centre]), np.append(failed, False)
        model = FailureModel.fit(steps @ whitening, failed, last)
        # The centre tends to lie on the very edge, from where most rays leave at once.
        refuges = np.array([centre, limits.nearest(steps[~failed].mean(axis=0))])
        margins = model.margins(refuges @ whitening)
        return cls(model, whitening, min(least, margins.max() - LEAST_ROOM), refuges[margins.argmax()].copy())

    def room(self, steps: Array) -> Array:
        """Negative for each step that does not meet it."""
        return self.model.margins(steps @ self.whitening) - self.least

    def is_minute(self, s: Array) -> bool:
        return length(s @ self.whitening) < MINUTE * np.sqrt(
            np.quantile(row_squares(self.model.points), 0.25)
        )

    def retreat(self, s: Array) -> Array:
        """The first step that meets it, on the way from `s` to the refuge. That can be `s` itself."""
        shares, way = RETREATS, s - self.refuge
        for _ in range(2):
            room = self.room(self.refuge + shares[:, None] * way)
            if not (first := int((room >= 0).argmax())):
                return s if shares[0] == 1 and room[0] >= 0 else self.refuge + shares[-1] * way
            outer, inner = shares[first - 1 : first + 1]
            shares = np.linspace(outer, inner, FINE_RETREATS)
        share = inner + (outer - inner) * room[first] / (room[first] - room[first - 1])
        return np.asarray(self.refuge + share * way)

    def normal(self, s: Array) -> Array:
        """Of unit length, and outward."""
        normal = -self.whitening @ self.model.slope(s @ self.whitening)
        return normal / (length(normal) + TINY)


def _whitening(steps: Array) -> Array:
    """Coordinates in which the steps' directions are evenly spread, as in Tyler's estimate of scatter.

    The points along an edge lie in a thin layer, and only in these coordinates does its bend show.
    """
    whitening = identity = np.eye(steps.shape[1])
    for _ in range(WHITENING_PASSES):
        directions = steps @ whitening
        directions /= np.sqrt(row_squares(directions) + TINY)[:, None]
        spreads, axes = np.linalg.eigh(directions.T @ directions + identity)
        whitening = whitening @ axes / np.sqrt(spreads / spreads.mean())
    return whitening
