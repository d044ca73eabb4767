"""The trust-region step between linear limits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vrpopt._kernels.model_step import ball_step
from vrpopt.methods.model.numerics import length, row_squares
from vrpopt.methods.protocol import Array
from vrpopt.methods.state import saved

HELD = 1e-7  # a point this close to a limit, in the metric, is on it
ON_BALL = 0.99  # a step this long, as a share of the radius, is held by the trust region
ENOUGH_ROOM = 2 / 3  # the direction asked for is the downhill one, so it may be somewhat cramped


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

    def held(self, z: Array) -> Array:
        """The inward normals of the limits that z is on."""
        values = self.normals @ z
        return np.vstack(
            [self.normals[values < self.lower + HELD], -self.normals[values > self.upper - HELD]]
        )

    def snap(self, z: Array) -> Array:
        """Puts z exactly on the limits that an iterative solver has left it next to."""
        values = self.normals @ z
        gaps = np.where(values < self.lower + HELD, self.lower, self.upper) - values
        near = abs(gaps) < HELD
        return z + np.linalg.lstsq(self.normals[near], gaps[near], rcond=1e-8)[0] if near.any() else z

    def exits(self, z: Array) -> Array:
        """For each limit that z is on, the unit direction that leaves it and stays on the others."""
        if not len(self.normals) or not len(inward := self.held(z)):
            return self.normals[:0]
        directions = np.asarray(np.linalg.pinv(inward, rcond=1e-10), dtype=float).T
        return np.ascontiguousarray(directions / np.sqrt(row_squares(directions))[:, None])

    def nearest(self, z: Array) -> Array:
        return z if self._allow(z) else self.step(-z, np.eye(len(z)), 2 * length(z)).z

    def move(self, base: Array, direction: Array, radius: float) -> Array:
        """Goes from `base` along `direction`, or against it where the limits leave much more room."""
        forward = self.nearest(base + radius * direction)
        reach = (forward - base) @ direction
        if reach >= ENOUGH_ROOM * radius:
            return forward
        backward = self.nearest(base - radius * direction)
        return forward if reach >= ENOUGH_ROOM * ((base - backward) @ direction) else backward

    def _allow(self, z: Array) -> bool:
        if not len(self.normals):
            return True
        values = self.normals @ z
        return bool(((self.lower <= values) & (values <= self.upper)).all())
