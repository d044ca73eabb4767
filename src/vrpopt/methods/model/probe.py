"""How much the slope's error matters, and the direction in which to measure it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vrpopt._kernels.geometry import normalize
from vrpopt.methods.model.numerics import TINY, length
from vrpopt.methods.model.state import saved
from vrpopt.methods.model.step import Step
from vrpopt.methods.protocol import Array

LEAST_CURVATURE = 0.1  # as a share of the slope: keeps one flat direction from outweighing all others
KNOWN_SHARE = 0.97  # of the error along a pending probe; the rest keeps the matrix at full rank


@saved
@dataclass
class Doubt:
    """`size` is the decrease that the slope's error could cost, over the decrease that the slope promises."""

    size: float
    root: Array  # of the covariance of that error, weighted by its cost, to any scale

    @classmethod
    def about(cls, step: Step, slope_error: Array, promise: float, across: list[Array]) -> Doubt:
        """`across` has the relative errors of the slopes that decide which limits hold the step."""
        worth = 1 / (
            np.maximum(step.curvatures + step.damping, 0) + LEAST_CURVATURE * length(step.slopes) + TINY
        )
        gain = max(step.slopes**2 @ worth, promise, TINY)
        root = step.directions.T * np.sqrt(worth / gain) @ (step.directions @ slope_error)
        if across:
            root = np.hstack([root, *across])
        largest = abs(root).max()
        if not 0 < largest < np.inf:
            return cls(float(largest), np.eye(len(root)))
        root /= largest
        return cls(float(largest**2 * np.vdot(root, root)), root)

    def direction(self, rng: np.random.Generator) -> Array:
        """A draw from the paper's normalized distribution, with a covariance that favours the largest errors."""
        direction = self.root @ (self.root @ rng.standard_normal(self.root.shape[1]) @ self.root)
        if not 0 < length(direction) < np.inf:
            direction = rng.standard_normal(len(self.root))
        normalize(direction)
        return direction

    def count_as_known(self, direction: Array) -> None:
        along = direction @ self.root
        self.root = self.root - np.outer(self.root @ along, along * (KNOWN_SHARE / (along @ along + TINY)))
        self.root /= abs(self.root).max()
