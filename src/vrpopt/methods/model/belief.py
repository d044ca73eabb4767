"""What a descent has learned about the function, in the task's coordinates."""

from __future__ import annotations

import numpy as np

from vrpopt.methods.model.descent import Descent
from vrpopt.methods.model.progress import VALUE_ROUNDING, XTOL
from vrpopt.methods.model.trial import NOISE_ALLOWANCE
from vrpopt.methods.protocol import Estimate


def believe(descent: Descent) -> Estimate:
    task, plan, basis = descent.task, descent.plan, descent.region.basis
    to_z = descent.metric.inverse @ basis.T
    metric = to_z.T @ to_z
    # Across linear equalities nothing is learned, and the metric gets its mean.
    metric += (np.eye(task.n) - basis @ basis.T) * np.trace(metric) / len(to_z)
    if plan is None:
        return Estimate(metric)

    model, hessian = plan.models[0], None
    if descent.region.size == task.n:
        unwarped = model.hessian + model.warp.power * model.unit / model.warp.shift * np.outer(
            model.slope, model.slope
        )
        hessian = to_z.T @ (model.unit * unwarped) @ to_z
        hessian = (hessian + hessian.T) / 2 if np.isfinite(hessian).all() else None
    noise = model.unit * model.noise
    # Rounding in the last digits of the value, or of the point, is not worth calling noise.
    blur = plan.noise_radius(1) * descent.metric.reach
    rounding = noise <= 100 * VALUE_ROUNDING * abs(plan.levels[0]) or blur <= 100 * XTOL
    if rounding or not descent.twins.believed:
        return Estimate(metric, hessian)
    # A gain that noise does not hide is a forecast, which the next step has yet to test.
    z = plan.step.z if plan.promise <= NOISE_ALLOWANCE * plan.noise else 0 * plan.step.z
    point = np.clip(descent.region.embed(plan.centre + descent.metric.axes @ z), task.lower, task.upper)
    value = plan.levels[0] + model.unit * (model.offset + model.change(z))
    return Estimate(metric, hessian, point, float(value), noise)
