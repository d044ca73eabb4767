"""What a descent has learned about the function, in the task's coordinates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vrpopt.core.protocol import Estimate
from vrpopt.methods.model.convergence import is_rounding
from vrpopt.methods.model.descent import Descent
from vrpopt.methods.model.numerics import length
from vrpopt.methods.model.subproblem.composite import Composite
from vrpopt.methods.model.trial import NOISE_ALLOWANCE


def estimate_of(descent: Descent) -> Estimate:
    """With stepped variables, it is the descent on the centre's slice that gets close enough to see noise."""
    estimate = _own_estimate(descent)
    if descent.finest is not descent and (fine := _own_estimate(descent.finest)).noise:
        return replace(estimate, point=fine.point, value=fine.value, noise=fine.noise)
    return estimate


def _own_estimate(descent: Descent) -> Estimate:
    task, plan, basis = descent.task, descent.plan, descent.feasible.basis
    to_steps = descent.metric.inverse @ basis.T
    metric = to_steps.T @ to_steps
    # Across linear equalities nothing is learned, and the metric gets its mean.
    metric += (np.eye(task.n) - basis @ basis.T) * np.trace(metric) / len(to_steps)
    if plan is None:
        return Estimate(metric)

    estimate, surrogate = Estimate(metric), plan.surrogate
    if descent.feasible.size == task.n:
        if (hessian := surrogate.hessian()) is not None:
            hessian = to_steps.T @ hessian @ to_steps
            estimate = Estimate(metric, (hessian + hessian.T) / 2 if np.isfinite(hessian).all() else None)
        if isinstance(surrogate, Composite) and not task.formula.is_plain:
            model = surrogate.models[0]  # It has the objective's outputs.
            since_fit = descent.metric.inverse @ (descent.centre - plan.centre)
            estimate = replace(
                estimate,
                jacobian=model.coefficients.T @ model.basis().gradients(since_fit) @ to_steps,
                jacobian_error=length(model.errors) * to_steps.T @ model.gradient_error,
                output_noise=length(model.noises) * model.noisy,
            )
    if is_rounding(plan, descent.metric) or not descent.noise_test.believed:
        return estimate
    noise = float(plan.noise_share * surrogate.noises[0])
    # A gain that noise does not hide is a forecast, which the next step has yet to test.
    s = plan.step.s if plan.reduction <= NOISE_ALLOWANCE * plan.noise else 0 * plan.step.s
    point = np.clip(descent.feasible.embed(plan.centre + descent.metric.axes @ s), task.lower, task.upper)
    value = plan.levels[0] + plan.surrogate.rises(s)[0]
    return replace(estimate, point=point, value=float(value), noise=noise)
