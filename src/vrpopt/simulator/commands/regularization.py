"""PEST's regularization to a target: the weight factor at which the best fit has a misfit of PHIMLIM."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import OptimizeResult, brentq

from vrpopt import Status
from vrpopt.problem.prior import Prior
from vrpopt.simulator.commands.pest_files import transformed_jacobian
from vrpopt.simulator.study.pest.options import is_regularized
from vrpopt.simulator.study.pest.translation import PestStudy

_ACCEPTED = 1.05  # PHIMACCEPT over PHIMLIM where none is given, as PEST's manual advises
_MOST_CHANGE = 10.0  # of the factor in one round, since the model is linear only nearby
_LEAST_CHANGE = 0.01  # A round that would change the misfit by a smaller share is not worth its runs.


def next_weight_factor(
    study: PestStudy, prior: Prior | None, result: OptimizeResult
) -> tuple[float | None, str]:
    """The factor for another round, if one is due, and a sentence on where the regularization stands."""
    control, factor, misfit = study.control, study.weight_factor, result.misfit
    if not is_regularized(control) or prior is None or misfit is None:
        return None, ""
    target = control.number("phimlim", math.nan)
    most = max(control.number("phimaccept", _ACCEPTED * target), (1 + _LEAST_CHANGE) * target)
    state = (
        f"At the weight factor {factor:.4g} the measurements' phi is {misfit:.6g}, and PHIMLIM is {target:g}."
    )
    if result.status is Status.TARGET:
        return None, state
    if not result.success:
        return None, f"{state} The factor is adjusted once the search has converged."
    if target**2 / most <= misfit <= most:
        return None, state
    if (jacobian := transformed_jacobian(study, result)) is None:
        return None, f"{state} There is no Jacobian to adjust the factor by. Set WFINIT."

    assert study.fit is not None
    residuals = study.fit.likelihood.softened(result.outputs)
    is_met = residuals != result.outputs  # an inequality
    counts = study.fit.likelihood.is_fitted(len(residuals)) & ~is_met
    jacobian, x = jacobian[counts], np.array(list(result.x.values()))
    root = prior.root.transposed_times(jacobian * prior.deviations * factor)  # that of a factor of 1
    axes, gains, _ = np.linalg.svd(root, full_matrices=False)
    at_mean = residuals[counts] + jacobian @ (prior.mean - prior.coordinates(x))
    parts = at_mean @ axes
    beyond_reach = max(at_mean @ at_mean - parts @ parts, 0.0)

    def linear_misfit(factor: float) -> float:
        return float(beyond_reach + np.square(parts / (1 + np.square(gains / factor))).sum())

    def predicted(new: float) -> float:
        """Bounds and curvature are allowed for by the share that the linear model misses now."""
        return float(misfit * linear_misfit(new) / (linear_misfit(factor) or 1.0))

    low = min(max(factor / _MOST_CHANGE, control.number("wfmin", 1e-10)), factor)
    high = max(min(factor * _MOST_CHANGE, control.number("wfmax", 1e10)), factor)
    if predicted(low) < target < predicted(high):
        new = brentq(lambda each: predicted(each) - target, low, high, xtol=low * 1e-6)
    else:
        new = low if misfit > target else high
    if abs(predicted(new) - misfit) > _LEAST_CHANGE * misfit:
        return float(f"{new:.4g}"), state
    return None, f"{state} No other factor brings it nearer."
