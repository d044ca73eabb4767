"""How the residuals of a fit respond to its parameters, and how well that is known."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from vrpopt.core.events import Measured
from vrpopt.core.noise import VALUE_ROUNDING
from vrpopt.core.protocol import Array
from vrpopt.problem.definition import Problem

# A response is told from zero when it is this many times its own uncertainty.
_SIGNIFICANT = 2.0

_FLAT = 1e-6  # The steps of a Hessian aim at equal rises, so this share of the largest is none.

# In steps. A link is cheap and exact, so it is differenced over a length that suits full precision.
_LINK_STEP = 1e-6


@dataclass(frozen=True)
class Sensitivity:
    """The singular value decomposition of a Jacobian, with the uncertainty of each singular value.

    Attributes:
        moves: Rows of changes of all variables, in the user's units. Their responses are at right angles.
        responses: The length of the change that each makes in the residuals.
        thresholds: A response up to this cannot be told from none.
        count: The number of residuals.
        gain: The part of the sum of squares that a Gauss–Newton step would remove.
        rest: The part that it would leave.
        doubt: The largest relative uncertainty of a standard error.
    """

    moves: Array
    responses: Array
    thresholds: Array
    count: int
    gain: float
    rest: float
    doubt: float

    @property
    def is_determined(self) -> bool:
        return bool((self.responses > self.thresholds).all())

    @classmethod
    def of(cls, measured: Measured) -> Sensitivity | None:
        if measured.sensitivity is None:
            return None
        parts: dict[str, Any] = {name: np.array(part)[()] for name, part in measured.sensitivity.items()}
        return cls(**parts)

    @classmethod
    def of_curvature(cls, moves: Array, differences: Array) -> Sensitivity | None:
        """From the second differences along the rows of `moves`, which have found some direction flat."""
        curvatures, axes = np.linalg.eigh(differences / 2)
        threshold = max(_SIGNIFICANT * abs(curvatures[0]), _FLAT * curvatures[-1])
        if not curvatures[-1] > threshold:
            return None
        responses, thresholds = np.sqrt(np.maximum(curvatures, 0)), np.full(len(axes), threshold**0.5)
        return cls(axes.T @ moves, responses, thresholds, len(axes), 0.0, 0.0, 1.0)

    @classmethod
    def analyse(cls, moves: Array, changes: Array, errors: Array, residuals: Array) -> Sensitivity:
        """Each row of `moves` has a column of `changes` in the residuals, and a sample of its `errors`."""
        count, order = changes.shape
        # Each column is measured by its own error, so that a poor one cannot spoil the good ones.
        sizes = np.hypot(np.linalg.norm(errors, axis=0), VALUE_ROUNDING * np.linalg.norm(changes, axis=0))
        sizes[sizes == 0] = sizes.max() or 1.0
        padding = ((0, max(order - count, 0)), (0, 0))
        changes, errors = np.pad(changes / sizes, padding), np.pad(errors / sizes, padding)
        residuals = np.pad(residuals, padding[0])
        left, responses, right = np.linalg.svd(changes, full_matrices=False)
        moves = right @ (moves / sizes[:, None])

        # An error that lies along the stronger responses only turns a move a little, and hides nothing.
        along = left.T @ errors
        beside = np.square(errors - left @ along).sum(axis=0)
        remaining = beside + np.cumsum(np.square(along)[::-1], axis=0)[::-1]
        uncertainties = np.sqrt((np.square(right) * remaining).sum(axis=1))
        thresholds = _SIGNIFICANT * uncertainties + VALUE_ROUNDING * (responses[0] or 1.0)

        seen = responses > thresholds
        projection = left[:, seen].T @ residuals
        rest = float(np.square(residuals - left[:, seen] @ projection).sum())
        roots = moves[seen] / responses[seen, None]
        weights = right[seen] / responses[seen, None]
        doubt = _doubt(roots, weights, along[seen], beside, max(count - order, 1))
        return cls(moves, responses, thresholds, count, float(projection @ projection), rest, doubt)


def _doubt(roots: Array, weights: Array, along: Array, beside: Array, freedom: int) -> float:
    """How much the errors of the columns can change a standard error, to second order."""
    lengths = np.linalg.norm(roots, axis=0)
    directions = (roots[:, lengths > 0] / lengths[lengths > 0]).T  # a row for each variable
    shares = np.square(directions @ weights)  # a column for each measured move
    # By luck, one sample of an error can miss a direction. So it counts as at least its mean over all.
    overlaps = np.maximum(np.square(directions @ along), beside / freedom)
    return float((np.sqrt((shares * overlaps).sum(axis=1)) + shares @ beside / 2).max(initial=0))


def residual_changes(problem: Problem, x: Array, outputs: Array, moves: Array, changes: Array) -> Array:
    """The chain rule: from columns of the outputs' `changes` for the rows of `moves`, to the residuals'."""
    likelihood = problem.likelihood
    assert likelihood is not None
    if not (problem.prior or likelihood.losses or likelihood.weighs_levels):
        return changes[: likelihood.size(len(outputs))]
    residuals = partial(problem.residuals, weights=likelihood.weights(outputs))
    columns = [
        residuals(x + move, outputs + change) - residuals(x - move, outputs - change)
        for move, change in zip(_LINK_STEP * moves, _LINK_STEP * changes.T, strict=True)
    ]
    return np.transpose(columns) / (2 * _LINK_STEP)
