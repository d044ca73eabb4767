"""The trust-region step between linear limits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vrpopt._kernels.model_step import ball_step
from vrpopt.methods.model.numerics import length
from vrpopt.methods.model.state import saved
from vrpopt.methods.protocol import Array


@saved
@dataclass(frozen=True)
class Step:
    """A step, and the model on its face: the directions that the limits holding it leave free."""

    z: Array
    directions: Array  # the eigenvectors of the Hessian on the face, as rows
    curvatures: Array
    slopes: Array
    damping: float  # the multiplier of the trust region


@saved
@dataclass(frozen=True)
class Limits:
    """lower <= normals z <= upper, with normals of unit length. The centre, z = 0, meets them."""

    normals: Array
    lower: Array
    upper: Array

    def with_wall(self, normal: Array, distance: float) -> Limits:
        normals = np.vstack([self.normals, normal])
        return Limits(normals, np.append(self.lower, -np.inf), np.append(self.upper, distance))

    def step(self, slope: Array, hessian: Array, radius: float) -> Step:
        return Step(*ball_step(slope, hessian, self.normals, self.lower, self.upper, radius))

    def nearest(self, z: Array) -> Array:
        values = self.normals @ z
        if ((self.lower <= values) & (values <= self.upper)).all():
            return z
        return self.step(-z, np.eye(len(z)), 2 * length(z)).z

    def move(self, base: Array, direction: Array, radius: float) -> Array:
        """Goes from `base` along `direction`, or against it where the limits leave much more room."""
        forward = self.nearest(base + radius * direction)
        reach = (forward - base) @ direction
        if reach >= _ENOUGH_ROOM * radius:
            return forward
        backward = self.nearest(base - radius * direction)
        return forward if reach >= _ENOUGH_ROOM * ((base - backward) @ direction) else backward


_ENOUGH_ROOM = 2 / 3  # the direction asked for is the downhill one, so it may be somewhat cramped
