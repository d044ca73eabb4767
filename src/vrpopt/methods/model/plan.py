"""What follows from one fit: the step, what it promises, and how much that is in doubt."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vrpopt.methods.model.constrained import constrained_step
from vrpopt.methods.model.merit import Merit
from vrpopt.methods.model.numerics import EPSILON, TINY, length, mean_size, require_finite
from vrpopt.methods.model.probe import Doubt
from vrpopt.methods.model.quadratic import Quadratic
from vrpopt.methods.model.step import Limits, Step
from vrpopt.methods.protocol import Array
from vrpopt.methods.state import saved


@saved
@dataclass
class Plan:
    models: list[Quadratic]  # the objective, then the constraints
    centre: Array
    levels: Array  # the outputs there
    limits: Limits
    merit: Merit
    lagrangian: Quadratic
    step: Step
    doubt: Doubt
    wall: Array | None  # the outward normal of the edge beyond which evaluations fail
    steps_asked: int = 0

    @classmethod
    def make(
        cls,
        models: list[Quadratic],
        centre: Array,
        levels: Array,
        merit: Merit,
        limits: Limits,
        wall: tuple[Array, float] | None,
    ) -> Plan:
        if wall is not None:
            limits = limits.with_wall(*wall)
        errors: list[Array] = []
        if len(models) == 1:
            lagrangian = models[0]
            step = limits.step(lagrangian.slope, lagrangian.hessian, 1.0)
            promise = -lagrangian.change(step.z)
        else:
            found = constrained_step(models, levels, merit, limits, 1.0)
            step, lagrangian, merit, promise = found.step, found.model, found.merit, found.promise
            errors = found.normal_errors
        require_finite(step.z)
        if len(step.directions) < len(step.z):
            # A limit rightly holds the step only if the slope across it is sure.
            across = np.eye(len(step.z)) - step.directions.T @ step.directions
            errors.append(across @ lagrangian.slope_error / (length(across @ models[0].slope) + 1e-100))
        doubt = Doubt.about(step, lagrangian.slope_error, promise, errors)
        return cls(models, centre, levels, limits, merit, lagrangian, step, doubt, wall and wall[0])

    def step_within(self, radius: float) -> Array:
        if len(self.models) == 1:
            return self.limits.step(self.lagrangian.slope, self.lagrangian.hessian, radius).z
        return constrained_step(self.models, self.levels, self.merit, self.limits, radius).step.z

    def rise(self, z: Array) -> float:
        """The predicted merit, above that of the values told at the centre, under the objective's warp."""
        rises = [model.unit * (model.offset + model.change(z)) for model in self.models]
        if self.merit.weights is None:
            return rises[0]
        violations = self.merit.violations
        change = violations(self.levels[1:] + rises[1:]) - violations(self.levels[1:])
        return float(rises[0] + self.merit.weights @ change)

    @cached_property
    def offset(self) -> float:
        """The rise at the centre, where the fit need not pass through the values told."""
        return self.rise(np.zeros(len(self.centre)))

    @cached_property
    def promise(self) -> float:
        """Never lost to rounding beside the offset, since the doubt is a multiple of it."""
        return max(self.offset - self.rise(self.step.z), EPSILON * abs(self.offset))

    @cached_property
    def noise(self) -> float:
        """Of the merit."""
        objective = self.models[0].unit * self.models[0].noise
        if self.merit.weights is None:
            return objective
        constraints = [model.unit * model.noise for model in self.models[1:]]
        felt = self.merit.violations(self.levels[1:] + 3 * np.array(constraints)) > 0
        return float(objective + (self.merit.weights * felt) @ constraints)

    @property
    def hidden_by_noise(self) -> bool:
        """Whether the step's value could say nothing about its promise."""
        return self.lagrangian.noisy and self.promise < self.noise

    @property
    def slope(self) -> float:
        return length(self.step.slopes if len(self.step.slopes) else self.models[0].slope)

    def noise_radius(self, margin: float) -> float:
        """How far a probe must go for its rise to be `margin` times the noise."""
        return math.sqrt(
            margin * self.lagrangian.noise / (mean_size(self.step.curvatures) + self.slope + TINY)
        )

    def spectrum(self) -> tuple[Array, Array]:
        """The Lagrangian's curvatures in all directions, and those directions as rows."""
        if len(self.step.directions) == len(self.step.z):
            return self.step.curvatures, self.step.directions
        curvatures, directions = np.linalg.eigh(self.lagrangian.hessian)
        return curvatures, directions.T
