"""What follows from one fit: the step, its predicted reduction, and how uncertain that is."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vrpopt.methods.model.geometry import GradientUncertainty
from vrpopt.methods.model.kriging.quadratic import Quadratic
from vrpopt.methods.model.numerics import EPSILON, TINY, length, mean_size, require_finite
from vrpopt.methods.model.subproblem.constrained import constrained_step
from vrpopt.methods.model.subproblem.merit import Merit
from vrpopt.methods.model.subproblem.step import Limits, Step
from vrpopt.methods.protocol import Array
from vrpopt.methods.state import saved


@saved
@dataclass
class Plan:
    models: list[Quadratic]  # The objective comes first, and then the constraints.
    centre: Array
    levels: Array
    limits: Limits
    merit: Merit
    lagrangian: Quadratic
    step: Step
    uncertainty: GradientUncertainty
    edge: Array | None  # This is the outward normal of a hidden constraint.
    steps_asked: int = 0

    @classmethod
    def make(
        cls,
        models: list[Quadratic],
        centre: Array,
        levels: Array,
        merit: Merit,
        limits: Limits,
        edge: tuple[Array, float] | None,
    ) -> Plan:
        if edge is not None:
            limits = limits.with_plane(*edge)
        errors: list[Array] = []
        if len(models) == 1:
            lagrangian = models[0]
            step = limits.step(lagrangian.gradient, lagrangian.hessian, 1.0)
            reduction = -lagrangian.change(step.s)
        else:
            found = constrained_step(models, levels, merit, limits, 1.0)
            step, lagrangian, merit, reduction = found.step, found.model, found.merit, found.reduction
            errors = found.normal_errors
        require_finite(step.s)
        if len(step.directions) < len(step.s):
            # A limit rightly holds the step only if the gradient across it is sure.
            across = np.eye(len(step.s)) - step.directions.T @ step.directions
            errors.append(across @ lagrangian.gradient_error / (length(across @ models[0].gradient) + 1e-100))
        uncertainty = GradientUncertainty.about(step, lagrangian.gradient_error, reduction, errors)
        return cls(models, centre, levels, limits, merit, lagrangian, step, uncertainty, edge and edge[0])

    def step_within(self, radius: float) -> Array:
        if len(self.models) == 1:
            return self.limits.step(self.lagrangian.gradient, self.lagrangian.hessian, radius).s
        return constrained_step(self.models, self.levels, self.merit, self.limits, radius).step.s

    def rise(self, s: Array) -> float:
        """The predicted merit, above that of the values told at the centre, under the output transform."""
        rises = [model.unit * (model.offset + model.change(s)) for model in self.models]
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
    def reduction(self) -> float:
        """Never lost to rounding beside the offset, since the uncertainty is a multiple of it."""
        return max(self.offset - self.rise(self.step.s), EPSILON * abs(self.offset))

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
        """Whether the step's value could say nothing about its predicted reduction."""
        return self.lagrangian.noisy and self.reduction < self.noise

    @property
    def gradient_size(self) -> float:
        return length(self.step.gradients if len(self.step.gradients) else self.models[0].gradient)

    def noise_radius(self, margin: float) -> float:
        """How far a move must go for its rise to be `margin` times the noise."""
        return math.sqrt(
            margin * self.lagrangian.noise / (mean_size(self.step.curvatures) + self.gradient_size + TINY)
        )

    def spectrum(self) -> tuple[Array, Array]:
        """The Lagrangian's curvatures in all directions, and those directions as rows."""
        if len(self.step.directions) == len(self.step.s):
            return self.step.curvatures, self.step.directions
        curvatures, directions = np.linalg.eigh(self.lagrangian.hessian)
        return curvatures, directions.T
