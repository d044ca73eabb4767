"""How much the slope's error matters, and the direction in which to measure it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vrpopt._kernels.geometry import normalize
from vrpopt._kernels.model_probe import favoured, measured, rescale, weighted_by_cost
from vrpopt.methods.model.numerics import length
from vrpopt.methods.model.step import Step
from vrpopt.methods.protocol import Array
from vrpopt.methods.state import saved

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
        root = weighted_by_cost(
            slope_error, step.directions, step.curvatures, step.slopes, step.damping, promise, LEAST_CURVATURE
        )
        if across:
            root = np.hstack([root, *across])
        largest, squares = rescale(root)
        if not 0 < largest < np.inf:
            return cls(largest, np.eye(len(root)))
        return cls(largest * largest * squares, root)

    def direction(self, rng: np.random.Generator) -> Array:
        """A draw from the paper's normalized distribution, whose covariance favours the largest errors."""
        direction = favoured(self.root, rng.standard_normal(len(self.root.T)))
        if not 0 < length(direction) < np.inf:
            direction = rng.standard_normal(len(self.root))
        normalize(direction)
        return direction

    def count_as_known(self, direction: Array) -> None:
        self.root = measured(self.root, direction, KNOWN_SHARE)
        rescale(self.root)
