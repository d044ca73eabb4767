"""What a descent has learned about the function, in the task's coordinates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vrpopt.core.protocol import Estimate
from vrpopt.methods.model.convergence import is_rounding
from vrpopt.methods.model.descent import Descent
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

    hessian = jacobian = None
    if descent.feasible.size == task.n:
        if (hessian := plan.surrogate.hessian()) is not None:
            hessian = to_steps.T @ hessian @ to_steps
            hessian = (hessian + hessian.T) / 2 if np.isfinite(hessian).all() else None
        since_fit = descent.metric.inverse @ (descent.centre - plan.centre)
        if (jacobian := plan.surrogate.jacobian(since_fit)) is not None:
            jacobian = jacobian @ to_steps
    noise = float(plan.noise_share * plan.surrogate.noises[0])
    if is_rounding(plan, descent.metric) or not descent.noise_test.believed:
        return Estimate(metric, hessian, jacobian=jacobian)
    # A gain that noise does not hide is a forecast, which the next step has yet to test.
    s = plan.step.s if plan.reduction <= NOISE_ALLOWANCE * plan.noise else 0 * plan.step.s
    point = np.clip(descent.feasible.embed(plan.centre + descent.metric.axes @ s), task.lower, task.upper)
    value = plan.levels[0] + plan.surrogate.rises(s)[0]
    return Estimate(metric, hessian, point, float(value), noise, jacobian)
