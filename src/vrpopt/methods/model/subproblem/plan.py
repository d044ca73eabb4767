"""What follows from one fit: the step, its predicted reduction, and how uncertain that is."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.kriging.quadratic import Quadratic
from vrpopt.methods.model.kriging.transform import OutputTransform
from vrpopt.methods.model.numerics import EPSILON, TINY, length, mean_size, require_finite
from vrpopt.methods.model.subproblem.geometry import GradientUncertainty
from vrpopt.methods.model.subproblem.hidden_constraint import HiddenConstraint
from vrpopt.methods.model.subproblem.merit import Merit
from vrpopt.methods.model.subproblem.plane import Plane
from vrpopt.methods.model.subproblem.step import Limits, Step

FORESIGHT = 100.0  # A slope without curvature is taken to level off within so many radii.
# A hidden constraint is cut by at most so many planes, and by no more once a step has this share of the
# reduction that they leave.
MAX_CUTS, ENOUGH_REDUCTION = 8, 0.8


@dataclass(frozen=True)
class Solution:
    """A step, and a quadratic model of the Lagrangian in whose unit the other numbers are."""

    step: Step
    lagrangian: Quadratic
    merit: Merit
    reduction: float
    objective_gradient: Array
    normal_errors: list[Array]  # These are the relative errors of the active constraints' gradients.


class Surrogate(Protocol):
    """What one fit says of the value and the constraints near the centre."""

    @property
    def transform(self) -> OutputTransform: ...

    @property
    def noises(self) -> Array:
        """The standard deviations of the value and of each constraint, in one evaluation at the centre."""

    @property
    def noisy(self) -> bool:
        """Whether the values really scatter that much. If not, `noises` is only a bound."""

    def rises(self, s: Array) -> Array:
        """The transformed value and the constraints, less those that were told at the centre."""

    def surprise(self, s: Array, outputs: Array) -> float:
        """The error of the predicted outputs, over their typical change in one radius. 0 for one value."""

    def hessian(self) -> Array | None:
        """Of the value itself, at the centre. None if it has kinks."""

    def solve(self, merit: Merit, limits: Limits) -> Solution: ...


@saved
@dataclass(frozen=True)
class ValueSurrogate:
    """For one value and no constraints."""

    model: Quadratic

    @property
    def transform(self) -> OutputTransform:
        return self.model.transform

    @property
    def noises(self) -> Array:
        return np.array([self.model.unit * self.model.noise])

    @property
    def noisy(self) -> bool:
        return self.model.noisy

    def rises(self, s: Array) -> Array:
        return np.array([self.model.unit * (self.model.offset + self.model.change(s))])

    def surprise(self, s: Array, outputs: Array) -> float:
        return 0.0

    def hessian(self) -> Array:
        model = self.model
        bend = model.transform.power * model.unit / model.transform.shift
        return model.unit * (model.hessian + bend * np.outer(model.gradient, model.gradient))

    def solve(self, merit: Merit, limits: Limits) -> Solution:
        model = self.model
        step = limits.step(model.gradient, model.hessian, 1.0)
        return Solution(step, model, merit, -model.change(step.s), model.gradient, [])


@saved
@dataclass
class Plan:
    surrogate: Surrogate
    noise_share: float  # The near-replicates have left this share of the value's noise standing.
    centre: Array
    levels: Array
    limits: Limits
    merit: Merit
    lagrangian: Quadratic
    step: Step
    gradient_size: float  # This is on the step's face, unless that is a point.
    uncertainty: GradientUncertainty
    hidden: Plane | HiddenConstraint | None
    edge: Array | None  # This is its outward normal, if it holds the step.
    is_step_asked: bool = False
    is_feasible: bool = True  # The centre meets the evaluated constraints.

    @classmethod
    def make(
        cls,
        surrogate: Surrogate,
        noise_share: float,
        centre: Array,
        levels: Array,
        merit: Merit,
        limits: Limits,
        hidden: Plane | HiddenConstraint | None,
    ) -> Plan:
        found, edge = surrogate.solve(merit, limits), None
        if hidden is not None and hidden.room(found.step.s[None])[0] < 0:
            found, edge = _solve_within(hidden, found, surrogate, levels, merit, limits)
        step, error, errors = found.step, found.lagrangian.gradient_error, found.normal_errors
        require_finite(step.s)
        if len(step.directions) < len(step.s):
            # A limit rightly holds the step only if the gradient across it is sure.
            across = np.eye(len(step.s)) - step.directions.T @ step.directions
            errors = [*errors, across @ error / (length(across @ found.objective_gradient) + 1e-100)]
        return cls(
            surrogate,
            noise_share,
            centre,
            levels,
            limits,
            found.merit,
            found.lagrangian,
            step,
            length(step.gradients if len(step.gradients) else found.objective_gradient),
            GradientUncertainty.about(step, error, found.reduction, errors),
            hidden,
            edge,
        )

    @property
    def creeps(self) -> bool:
        """Whether the step would only creep up to a curved edge."""
        hidden = self.hidden
        return (
            self.edge is not None and isinstance(hidden, HiddenConstraint) and hidden.is_minute(self.step.s)
        )

    def rise(self, s: Array) -> float:
        """The predicted merit, above that of the values told at the centre, under the output transform."""
        rises = self.surrogate.rises(s)
        if self.merit.weights is None:
            return float(rises[0])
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
    def remaining(self) -> float:
        """What may be left to gain, also beyond the trust region."""
        slopes = abs(self.step.gradients)
        moves = np.minimum(slopes / np.maximum(self.step.curvatures, TINY), FORESIGHT)
        newton = self.lagrangian.unit * float(slopes @ moves) / 2
        return max(self.reduction, newton)

    @cached_property
    def noise(self) -> float:
        """Of the merit."""
        noises = self.surrogate.noises
        objective = float(self.noise_share * noises[0])
        if self.merit.weights is None:
            return objective
        felt = self.merit.violations(self.levels[1:] + 3 * noises[1:]) > 0
        return float(objective + (self.merit.weights * felt) @ noises[1:])

    @property
    def hidden_by_noise(self) -> bool:
        """Whether the step's value could say nothing about its predicted reduction."""
        return self.lagrangian.noisy and self.reduction < self.noise

    def noise_radius(self, margin: float) -> float:
        """How far a move must go for its rise to be `margin` times the noise."""
        return math.sqrt(
            margin
            * (self.noise_share * self.lagrangian.noise)
            / (mean_size(self.step.curvatures) + self.gradient_size + TINY)
        )

    @property
    def blur(self) -> float:
        """The length that noise hides. Where kinks leave the step no freedom, the value rises linearly."""
        if len(self.step.directions):
            return self.noise_radius(1)
        return self.noise_share * self.lagrangian.noise / (self.gradient_size + TINY)

    def spectrum(self) -> tuple[Array, Array]:
        """The Lagrangian's curvatures in all directions, and those directions as rows."""
        if len(self.step.directions) == len(self.step.s):
            return self.step.curvatures, self.step.directions
        curvatures, directions = np.linalg.eigh(self.lagrangian.hessian)
        return curvatures, directions.T


def _solve_within(
    hidden: Plane | HiddenConstraint,
    found: Solution,
    surrogate: Surrogate,
    levels: Array,
    merit: Merit,
    limits: Limits,
) -> tuple[Solution, Array]:
    """Veinott's supporting hyperplanes: retreat to the edge, cut along its tangent, and solve again."""
    if isinstance(hidden, Plane):
        return surrogate.solve(merit, limits.with_plane(hidden.outward, hidden.distance)), hidden.outward
    levels, options = np.append(0, levels[1:]), []  # The value's level would only cost precision.
    at_centre = levels + surrogate.rises(0 * found.step.s)
    for _ in range(MAX_CUTS):
        s = hidden.retreat(found.step.s)
        gain = found.merit.gain(at_centre, levels + surrogate.rises(s)) / found.lagrangian.unit
        normal = hidden.normal(s)
        options.append((replace(found, step=replace(found.step, s=s), reduction=gain), normal))
        best = max(options, key=lambda option: option[0].reduction)
        if not normal @ (found.step.s - s) > 0 or best[0].reduction > ENOUGH_REDUCTION * found.reduction:
            break
        limits = limits.with_plane(normal, max(float(normal @ s), 0.0))
        found = surrogate.solve(merit, limits)
    return best
