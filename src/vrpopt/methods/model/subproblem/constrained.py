"""The step where the constraints, too, are known only through their models."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, null_space
from scipy.optimize import minimize

from vrpopt.methods.model.kriging.quadratic import Quadratic
from vrpopt.methods.model.numerics import TINY, length, require_finite, row_squares
from vrpopt.methods.model.subproblem.merit import Merit
from vrpopt.methods.model.subproblem.step import ON_BALL, Limits, Step
from vrpopt.methods.protocol import Array

# Each model is scaled to vary by about 1 over the region, and these numbers are in that scale.
ELASTIC_PRICE = 100.0  # of a violation within the step: feasibility comes first, where the region allows it
LEAST_WEIGHT = 0.1  # of a violation in the merit
ACTIVE = 1e-7
WEIGHT_MARGIN = 2.0  # a weight must exceed its multiplier for the merit's minimum to be feasible
# The weights are only locally right. Where a constraint steepens they fall, and the search could run off
# after the objective. So no violation may exceed this many times the constraint's size in the first region.
CEILING = 10.0


@dataclass(frozen=True)
class Lagrangian:
    """A step on the constrained model, and the Lagrangian there, in the unit of the objective's model."""

    step: Step
    model: Quadratic
    merit: Merit
    reduction: float
    normal_errors: list[Array]  # the relative errors of the active constraints' gradients


class _Models:
    """The objective and then the constraints."""

    def __init__(self, models: list[Quadratic], levels: Array) -> None:
        gradients, hessians = np.array([m.gradient for m in models]), np.array([m.hessian for m in models])
        self.sizes = np.sqrt(row_squares(gradients)) + np.sqrt((hessians**2).mean(axis=1).sum(axis=1)) / 2
        self.sizes[self.sizes == 0] = 1
        self.scales = self.sizes * [model.unit for model in models]
        self.offsets = np.array([model.offset for model in models]) / self.sizes
        self.offsets[1:] += levels[1:] / self.scales[1:]
        self.gradients, self.hessians = gradients / self.sizes[:, None], hessians / self.sizes[:, None, None]

    def values(self, s: Array) -> Array:
        return self.offsets + (self.gradients + self.hessians @ s / 2) @ s

    def jacobian(self, s: Array) -> Array:
        return self.gradients + self.hessians @ s


def constrained_step(
    fitted: list[Quadratic], levels: Array, merit: Merit, limits: Limits, radius: float
) -> Lagrangian:
    """`levels` has the outputs at the centre."""
    models = _Models(fitted, levels)
    s = limits.nearest(limits.snap(_solve(models, merit, limits, radius)))
    values, gradients = models.values(s), models.jacobian(s)
    active = 1 + np.flatnonzero((values[1:] > -ACTIVE) | (merit.equalities > 0))
    normals = np.vstack([gradients[active], limits.held(s)])
    on_ball = length(s) > ON_BALL * radius
    solution = np.linalg.lstsq(np.vstack([normals, s * on_ball]).T, -gradients[0], rcond=1e-8)[0]
    multipliers = np.zeros(len(values))
    multipliers[0], multipliers[active] = 1, np.clip(solution[: len(active)], -ELASTIC_PRICE, ELASTIC_PRICE)
    multipliers[1:] = np.where(merit.equalities > 0, multipliers[1:], np.maximum(multipliers[1:], 0))

    shares = multipliers * models.sizes[0] / models.sizes
    model = replace(
        fitted[0],
        gradient=models.sizes[0] * multipliers @ models.gradients,
        hessian=models.sizes[0] * np.tensordot(multipliers, models.hessians, 1),
        gradient_error=np.hstack([shares[i] * fitted[i].gradient_error for i in np.flatnonzero(shares)]),
    )
    face = null_space(normals, rcond=1e-8) if len(normals) else np.eye(len(s))
    curvatures, directions = np.linalg.eigh(face.T @ model.hessian @ face)
    directions = np.ascontiguousarray((face @ directions).T)
    gradients = directions @ (model.gradient + model.hessian @ (s - face @ (s @ face)))
    step = Step(s, directions, curvatures, gradients, float(max(solution[-1], 0) * models.sizes[0]))

    relief = merit.violations(models.offsets[1:]) - merit.violations(values[1:])
    weights = _weights(merit, models, multipliers, relief, values[0] - models.offsets[0])
    reduction = (models.offsets[0] - values[0] + weights @ relief) * models.sizes[0]
    ceilings = CEILING * (abs(levels[1:]) + models.scales[1:]) if merit.ceilings is None else merit.ceilings
    merit = Merit(merit.equalities, weights * models.scales[0] / models.scales[1:], ceilings)
    errors = [fitted[i].gradient_error / models.sizes[i] for i in active]
    return Lagrangian(step, model, merit, float(reduction), errors)


def _weights(merit: Merit, models: _Models, multipliers: Array, relief: Array, cost: float) -> Array:
    """Weights under which the step is a decrease. They fall slowly, as in Powell's SQP method."""
    weights = np.maximum(WEIGHT_MARGIN * abs(multipliers[1:]), LEAST_WEIGHT)
    if merit.weights is not None:
        weights = np.maximum(weights, (weights + merit.weights * models.scales[1:] / models.scales[0]) / 2)
    if relief.sum() > ACTIVE:
        weights = weights + min(max(WEIGHT_MARGIN * cost - weights @ relief, 0) / relief.sum(), ELASTIC_PRICE)
    return weights


def _solve(models: _Models, merit: Merit, limits: Limits, radius: float) -> Array:
    """Minimizes the objective plus a price on slack variables, which make the constraints always solvable."""
    n = models.gradients.shape[1]
    reach = radius + n * radius**2  # no scaled model changes by more
    near = np.flatnonzero((models.offsets[1:] > -reach) | (merit.equalities > 0))
    # An equality is two inequalities that share a slack variable.
    twice = np.flatnonzero(merit.equalities[near])
    slack_of = np.r_[np.arange(len(near)), twice]
    signs = np.r_[np.ones(len(near)), -np.ones(len(twice))]
    output_of = 1 + near[slack_of]
    # The slack is counted from the violation at the centre, so that a huge one costs no precision.
    start = merit.violations(models.offsets[1:])[near]
    normals = np.vstack([limits.normals, -limits.normals])
    distances = np.r_[limits.upper, -limits.lower]
    near_limits = distances < radius
    # A box around the ball, and the least slack, go in as rows: given as bounds, they make old SciPy warn.
    rows = block_diag(np.vstack([-normals[near_limits], np.eye(n), -np.eye(n)]), np.eye(len(near)))
    margins = np.r_[distances[near_limits], np.full(2 * n, radius), np.minimum(start, reach)]
    jacobian = np.zeros((len(signs) + len(rows) + 1, n + len(near)))
    jacobian[np.arange(len(signs)), n + slack_of] = 1
    jacobian[len(signs) : -1] = rows
    prices = np.full(len(near), ELASTIC_PRICE)

    def objective(v: Array) -> tuple[float, Array]:
        s = v[:n]
        gradient = models.gradients[0] + models.hessians[0] @ s
        return (models.gradients[0] + gradient) @ s / 2 + prices @ v[n:], np.concatenate([gradient, prices])

    def room(v: Array) -> Array:
        s = v[:n]
        elastic = (start + v[n:])[slack_of] - signs * models.values(s)[output_of]
        return np.concatenate([elastic, margins + rows @ v, [(radius**2 - s @ s) / (2 * radius)]])

    def room_gradients(v: Array) -> Array:
        jacobian[: len(signs), :n] = -signs[:, None] * models.jacobian(v[:n])[output_of]
        jacobian[-1, :n] = -v[:n] / radius
        return jacobian

    solution = minimize(
        objective,
        np.zeros(n + len(near)),
        jac=True,
        method="SLSQP",
        constraints={"type": "ineq", "fun": room, "jac": room_gradients},
        options={"ftol": 1e-12, "maxiter": 30 + 2 * n},
    )
    s = solution.x[:n]
    require_finite(s)
    return s * min(1, radius / (length(s) + TINY))
