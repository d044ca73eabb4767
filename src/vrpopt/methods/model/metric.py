"""The metric, which is also the trust region: a point is centre + axes s, trusted where |s| <= 1."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vrpopt._kernels.model_metric import bent, inverted, scaled_along
from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.numerics import TINY, largest, length

# Curvature below this share of the gradient counts as none, since the function is all but linear there.
FLAT_CURVATURE = 0.7
# No eigenvalue counts as further from the mean than this, in its logarithm: small ones are mostly error.
LOG_SPREAD = 4.0
# The trust region narrows by this factor along an unsuccessful step.
# At a kink no fitted Hessian shows which way is blocked, but the misses do.
NARROWING = 0.89


@saved
@dataclass
class Metric:
    axes: Array
    inverse: Array

    @classmethod
    def with_axes(cls, axes: Array) -> Metric:
        axes = np.ascontiguousarray(axes)
        return cls(axes, inverted(axes))

    @classmethod
    def shaped_like(cls, hessian: Array) -> Metric:
        """At the volume of the unit ball, since the scale of a Hessian says nothing about how far to go."""
        curvatures, directions = np.linalg.eigh(hessian)
        logs = np.log(np.maximum(curvatures, 1e-16 * curvatures[-1]))
        return cls.with_axes(directions * np.exp((logs.mean() - logs) / 2) @ directions.T)

    @property
    def reach(self) -> float:
        """About the longest move in the trust region."""
        return largest(self.axes)

    def resize(self, factor: float) -> None:
        self.axes, self.inverse = self.axes * factor, self.inverse / factor

    def bend(self, curvatures: Array, directions: Array, gradient: float, rate: float) -> None:
        """Moves this share of the way toward a Hessian, whose eigenvectors are rows, at constant volume."""
        flat = FLAT_CURVATURE * gradient + TINY
        axes = bent(self.axes, curvatures, np.ascontiguousarray(directions), flat, LOG_SPREAD, rate)
        self.axes, self.inverse = axes, inverted(axes)

    def narrow(self, move: Array) -> None:
        """Shortens the trust region along a move, and widens it across the move to keep its volume."""
        if self.shorten(move, NARROWING):
            self.resize(NARROWING ** (-1 / len(move)))

    def shorten(self, move: Array, factor: float) -> bool:
        """Returns False, and does nothing, for a move that was rounded to nothing."""
        direction = self.inverse @ move
        if now := length(direction):
            self._scale_along(direction / now, factor)
        return bool(now)

    def stretch(self, normal: Array, reach: float) -> None:
        """Lengthens the trust region, if need be, until `normal @ move` can be as large as `reach`."""
        direction = normal @ self.axes
        now = length(direction)
        if 0 < now < reach:
            self._scale_along(direction / now, reach / now)

    def _scale_along(self, direction: Array, factor: float) -> None:
        self.axes, self.inverse = scaled_along(self.axes, self.inverse, direction, factor)
