"""How much the gradient's error matters, and the direction of the geometry step that measures it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vrpopt._kernels.geometry import normalize
from vrpopt._kernels.model_geometry import favoured, measured, rescale, weighted_by_cost
from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.numerics import length
from vrpopt.methods.model.subproblem.step import Step

LEAST_CURVATURE = 0.1  # This share of the gradient keeps one flat direction from outweighing all others.
KNOWN_SHARE = 0.97  # A pending point removes this share of the error along it, which keeps the full rank.


@saved
@dataclass
class GradientUncertainty:
    """`size` is the reduction that the gradient's error could cost, over the predicted reduction."""

    size: float
    root: Array  # This is a root of that error's covariance, weighted by its cost, to any scale.

    @classmethod
    def about(
        cls, step: Step, gradient_error: Array, reduction: float, across: list[Array]
    ) -> GradientUncertainty:
        """`across` has the relative errors of the gradients that decide which limits hold the step."""
        root = weighted_by_cost(
            gradient_error,
            step.directions,
            step.curvatures,
            step.gradients,
            step.damping,
            reduction,
            LEAST_CURVATURE,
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
