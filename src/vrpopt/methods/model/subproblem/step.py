"""The trust-region step between linear limits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vrpopt._kernels.model_step import ball_step
from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.numerics import length, row_squares

SOLVER_ERROR = 1e-7  # An iterative solver leaves about this much of a gap or a multiplier that should be 0.
ON_BALL = 0.99  # A step of this share of the radius is held by the trust region.
ENOUGH_ROOM = 2 / 3  # The direction asked for is the downhill one, so this share of the move will do.


@saved
@dataclass(frozen=True)
class Step:
    """A step, and the model on its face: the directions that the limits holding it leave free."""

    s: Array
    directions: Array  # The rows are the eigenvectors of the Hessian on the face.
    curvatures: Array
    gradients: Array
    damping: float  # This is the multiplier of the trust region.


@saved
@dataclass(frozen=True)
class Limits:
    """lower <= normals s <= upper, with normals of unit length. The centre, s = 0, meets them."""

    normals: Array
    lower: Array
    upper: Array

    def with_plane(self, normal: Array, distance: float) -> Limits:
        normals = np.vstack([self.normals, normal])
        return Limits(normals, np.append(self.lower, -np.inf), np.append(self.upper, distance))

    def step(self, gradient: Array, hessian: Array, radius: float) -> Step:
        return Step(*ball_step(gradient, hessian, self.normals, self.lower, self.upper, radius))

    def held(self, s: Array) -> Array:
        """The inward normals of the limits that s is on."""
        values = self.normals @ s
        return np.vstack(
            [
                self.normals[values < self.lower + SOLVER_ERROR],
                -self.normals[values > self.upper - SOLVER_ERROR],
            ]
        )

    def snap(self, s: Array) -> Array:
        """Puts s exactly on the limits that rounding or an iterative solver has left it next to."""
        if not len(self.normals):
            return s
        values = self.normals @ s
        gaps = np.where(values < self.lower + SOLVER_ERROR, self.lower, self.upper) - values
        near = abs(gaps) < SOLVER_ERROR
        return s + np.linalg.lstsq(self.normals[near], gaps[near], rcond=1e-8)[0] if near.any() else s

    def exits(self, s: Array) -> Array:
        """For each limit that s is on, the unit direction that leaves it and stays on the others."""
        if not len(self.normals) or not len(inward := self.held(s)):
            return self.normals[:0]
        directions = np.asarray(np.linalg.pinv(inward, rcond=1e-10), dtype=float).T
        return np.ascontiguousarray(directions / np.sqrt(row_squares(directions))[:, None])

    def nearest(self, s: Array) -> Array:
        return s if self._allow(s) else self.step(-s, np.eye(len(s)), 2 * length(s)).s

    def move(self, base: Array, direction: Array, radius: float) -> Array:
        """Goes from `base` along `direction`, or against it where the limits leave much more room."""
        forward = self.nearest(base + radius * direction)
        reach = (forward - base) @ direction
        if reach >= ENOUGH_ROOM * radius:
            return self.snap(forward)
        backward = self.nearest(base - radius * direction)
        return self.snap(forward if reach >= ENOUGH_ROOM * ((base - backward) @ direction) else backward)

    def _allow(self, s: Array) -> bool:
        if not len(self.normals):
            return True
        values = self.normals @ s
        return bool(((self.lower <= values) & (values <= self.upper)).all())
