"""Draws from the prior, each moved within the search's span until it fits data that have fresh noise.

This is randomized maximum likelihood. No member has a part in the span or in the slopes that move it. So it
stands to them as the truth does: what the span misses stays in the spread, and the ensemble cannot collapse.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.strategies.subspace.bounds import within_bounds
from vrpopt.methods.model.strategies.subspace.evidence import Evidence
from vrpopt.methods.model.strategies.subspace.slopes import Slopes
from vrpopt.methods.model.strategies.subspace.step import Subproblem
from vrpopt.methods.model.strategies.subspace.whitening import Whitening

NOISE_PASSES = 4  # So many fits let the kernel's variances settle from their first values.
SHRINKING = 0.4  # A member has few tries, so a miss shortens the next one sharply.


@saved
@dataclass(frozen=True)
class Linearization:
    """The slopes at the best fit. Residuals are in the coordinates of `residual_basis`."""

    centre: Array
    residuals: Array
    basis: Array
    residual_basis: Array
    metric: Array
    slopes: Slopes

    @classmethod
    def of(cls, evidence: Evidence, row: int) -> Linearization:
        for _ in range(NOISE_PASSES):
            slopes = evidence.slopes(row)
        points, residuals = evidence.points, evidence.residuals
        return cls(
            evidence.point(row),
            residuals.coordinates[row],
            points.basis,
            residuals.basis,
            evidence.metric,
            slopes,
        )


@saved
class Member:
    def __init__(self, model: Linearization, whitening: Whitening, rng: np.random.Generator) -> None:
        """A variable without a prior starts from the fit."""
        u = np.where(whitening.weighed > 0, rng.standard_normal(len(model.centre)), model.centre)
        self._model, self._slopes = model, model.slopes.matrix
        self._draw = self._u = whitening.whitened(within_bounds(whitening, whitening.unbounded(u)))
        self._noise = rng.standard_normal(len(model.residuals))
        self._residuals = model.residuals + model.basis @ (self._u - model.centre) @ self._slopes
        self._weight, self._size, self._radius = 1.0, 0.0, math.inf
        self.misfit, self.tries = math.inf, 0  # The misfit is infinite until one has been measured.

    def propose(self, whitening: Whitening, aim: float) -> Array:
        """With the prior at the largest weight that lets the misfit come down to the aim."""
        model, residuals = self._model, self._residuals
        offset, slopes = (
            model.basis @ (whitening.weighed * (self._u - self._draw)),
            replace(model.slopes, matrix=self._slopes),
        )
        subproblem = Subproblem.of(slopes, residuals + self._noise, offset, model.metric, len(self._u))
        misfit = self.misfit if self.misfit < math.inf else float(residuals @ residuals)
        as_measured = replace(
            subproblem, misfit_gradient=self._slopes @ residuals @ subproblem.axes, misfit=misfit
        )
        self._weight = subproblem.weight(min(float(np.trace(model.metric)), 1), aim, as_measured)
        step = subproblem.step(self._weight, self._radius)
        self._size, stiffness = step.size, subproblem.stiffness(model.basis, self._weight + step.damping)
        return within_bounds(whitening, whitening.unbounded(self._u + step.move @ model.basis), stiffness)

    def observe(self, whitening: Whitening, z: Array, residuals: Array | None) -> None:
        """None stands for a failure."""
        self.tries += 1
        if residuals is None:
            self._radius = SHRINKING * self._size
            return
        u, seen = whitening.whitened(z), self._model.residual_basis @ residuals
        is_better = self.misfit == math.inf or self._value(u, seen) < self._value(self._u, self._residuals)
        if self.misfit < math.inf and (move := self._model.basis @ (u - self._u)).any():
            # Broyden's update lets the slopes follow this member's own field.
            surprise = seen - self._residuals - move @ self._slopes
            self._slopes = self._slopes + np.outer(move / (move @ move), surprise)
        if is_better:
            self._radius = max(self._radius, self._size / SHRINKING)
            self._u, self._residuals, self.misfit = u, seen, float(residuals @ residuals)
        else:
            self._radius = SHRINKING * self._size

    def _value(self, u: Array, residuals: Array) -> float:
        return float(
            np.square(residuals + self._noise).sum() + self._weight * np.square(u - self._draw).sum()
        )
