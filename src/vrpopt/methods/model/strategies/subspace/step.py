"""Gauss-Newton steps within a span, with the prior at the weight that the span can afford."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.strategies.subspace.bounds import Stiffness
from vrpopt.methods.model.strategies.subspace.slopes import Slopes

# A step is charged this share of its expected error, which keeps it out of directions that were hardly
# tried. The whole would be too much: most of an error is in responses that the next step mends cheaply.
DOUBT_SHARE = 0.05
WEIGHTS = 60  # So many weights of the prior are tried, evenly in the logarithm.
DAMPINGS = np.r_[0, np.geomspace(1e-10, 1e6, 160)]  # These are relative to the largest curvature.


@saved
@dataclass(frozen=True)
class Step:
    move: Array
    size: float
    damping: float
    promise: float  # The misfit plus the weighted roughness should fall by this much.


@saved
@dataclass(frozen=True)
class Subproblem:
    """In the eigenvectors `axes` of its curvature. The two gradients are halved, like the curvatures."""

    axes: Array
    curvatures: Array
    misfit_gradient: Array
    prior_gradient: Array
    metric: Array
    misfit: float
    unknown: float  # This is the doubt of a unit move out of the span.

    @classmethod
    def of(cls, slopes: Slopes, residuals: Array, offset: Array, metric: Array, n: int) -> Subproblem:
        """`offset` is the part of the centre's distance from the prior's mean that lies in the span."""
        curvatures, axes = np.linalg.eigh(slopes.matrix @ slopes.matrix.T + DOUBT_SHARE * slopes.doubt)
        axes = np.ascontiguousarray(axes)
        gradients = slopes.matrix @ residuals @ axes, offset @ axes
        unknown = slopes.variance * max(1 - np.trace(metric), 1 / n) / max(n - len(metric), 1)
        metric = axes.T @ metric @ axes
        return cls(
            axes, np.maximum(curvatures, 0), *gradients, metric, float(residuals @ residuals), float(unknown)
        )

    def weight(self, least: float, aim: float, judge: Subproblem | None = None) -> float:
        """The largest up to 1 at which the misfit, or the `judge`'s, meets the aim: Occam's inversion."""
        weights, judge = np.geomspace(1, least, WEIGHTS), judge or self
        misfits = judge.misfit + judge._misfit_changes(self._moves(weights[:, None], 0.0))
        return float(weights[np.maximum(misfits, aim).argmin()])

    def step(self, weight: float, radius: float) -> Step:
        """With the least damping that keeps its size within the radius."""
        dampings = (self.curvatures[-1] + weight) * DAMPINGS
        moves = self._moves(weight, dampings[:, None])
        sizes = np.sqrt(np.maximum((moves @ self.metric * moves).sum(axis=1), 0))
        chosen = int(np.argmax(sizes <= max(radius, sizes[-1])))
        move = moves[chosen]
        change = self._misfit_changes(move) + weight * move @ (2 * self.prior_gradient + move)
        return Step(self.axes @ move, float(sizes[chosen]), float(dampings[chosen]), -float(change))

    def stiffness(self, basis: Array, added: float) -> Stiffness:
        """The curvature in all directions, with the prior's weight and the damping `added`."""
        return Stiffness(basis[: len(self.axes)], self.axes, self.curvatures + added, self.unknown + added)

    def misfit_change(self, move: Array) -> float:
        return float(self._misfit_changes(move[: len(self.axes)] @ self.axes))

    def _moves(self, weight: Array | float, damping: Array | float) -> Array:
        return -(self.misfit_gradient + weight * self.prior_gradient) / (self.curvatures + weight + damping)

    def _misfit_changes(self, moves: Array) -> Array:
        return (moves * (2 * self.misfit_gradient + self.curvatures * moves)).sum(axis=-1)
