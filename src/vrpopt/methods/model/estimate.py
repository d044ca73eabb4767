"""What a descent has learned about the function, in the task's coordinates."""

from __future__ import annotations

import numpy as np

from vrpopt.methods.model.convergence import VALUE_ROUNDING, XTOL
from vrpopt.methods.model.descent import Descent
from vrpopt.methods.model.trial import NOISE_ALLOWANCE
from vrpopt.methods.protocol import Estimate


def estimate_of(descent: Descent) -> Estimate:
    task, plan, basis = descent.task, descent.plan, descent.feasible.basis
    to_steps = descent.metric.inverse @ basis.T
    metric = to_steps.T @ to_steps
    # Across linear equalities nothing is learned, and the metric gets its mean.
    metric += (np.eye(task.n) - basis @ basis.T) * np.trace(metric) / len(to_steps)
    if plan is None:
        return Estimate(metric)

    model, hessian = plan.models[0], None
    if descent.feasible.size == task.n:
        untransformed = model.hessian + model.transform.power * model.unit / model.transform.shift * np.outer(
            model.gradient, model.gradient
        )
        hessian = to_steps.T @ (model.unit * untransformed) @ to_steps
        hessian = (hessian + hessian.T) / 2 if np.isfinite(hessian).all() else None
    noise = model.unit * model.noise
    # Rounding in the last digits of the value, or of the point, is not worth calling noise.
    blur = plan.noise_radius(1) * descent.metric.reach
    rounding = noise <= 100 * VALUE_ROUNDING * abs(plan.levels[0]) or blur <= 100 * XTOL
    if rounding or not descent.noise_test.believed:
        return Estimate(metric, hessian)
    # A gain that noise does not hide is a forecast, which the next step has yet to test.
    s = plan.step.s if plan.reduction <= NOISE_ALLOWANCE * plan.noise else 0 * plan.step.s
    point = np.clip(descent.feasible.embed(plan.centre + descent.metric.axes @ s), task.lower, task.upper)
    value = plan.levels[0] + model.unit * (model.offset + model.change(s))
    return Estimate(metric, hessian, point, float(value), noise)
