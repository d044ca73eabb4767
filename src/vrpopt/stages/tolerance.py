"""How small a gain is not worth an evaluation."""

from __future__ import annotations

import numpy as np

from vrpopt.core.events import Told
from vrpopt.core.points import rows_of
from vrpopt.core.protocol import Estimate
from vrpopt.core.tolerance import LARGE_TOLERANCE
from vrpopt.methods.model.convergence import EXIT_PATIENCE
from vrpopt.methods.model.kriging.window import coefficient_count
from vrpopt.methods.model.numerics import EPSILON
from vrpopt.problem.definition import Problem
from vrpopt.problem.variable import RELATIVE_STEP
from vrpopt.record import Record

MARGIN = 10.0  # A model can underrate what is left by this factor,
NEGLIGIBLE_SHARE = 1e-11  # so this share of the decrease keeps all but 1e-10 of it.
# A fit to data with scatter ends within this share of a standard error, if it has all but the second share
# of its decrease.
NEGLIGIBLE_ERROR, FITTED_SHARE = 1e-3, 1e-9
SAMPLED_ERROR = 0.1  # Before a posterior, the best fit is needed only to this share of a standard error.
DEPTH_SHARE = 1e-9  # With this share of the depth left, the point is within 3e-5 of a step.


def can_stop_early(problem: Problem, record: Record, gain: float) -> bool:
    """Whether a forecast of this gain is negligible, and can be believed before the method has ended.

    Until the values determine a quadratic with some to spare, a soft direction can hide among stiff ones.
    """
    needed = coefficient_count(len(problem.space.free) + 1)
    if record.is_held or not (problem.models_outputs or problem.ftol or len(record.told) > needed):
        return False
    return gain < _upper_bound(problem, record) and gain < negligible_gain(problem, record)


def is_settled(problem: Problem, estimate: Estimate, gain: float) -> bool:
    """Whether a minimum with this gain lies within `xtol`, which has to be met however little that gains."""
    if problem.xtol is None or problem.ftol is not None:
        return True
    if estimate.hessian is None or not np.isfinite(estimate.hessian).all():
        return False
    return bool(
        2 * gain < np.linalg.eigvalsh(estimate.hessian)[0] * (problem.xtol / problem.space.scale.max()) ** 2
    )


def _upper_bound(problem: Problem, record: Record) -> float:
    """It takes no time to work out."""
    if problem.ftol is not None:
        return problem.ftol
    if record.limits.posterior:
        return SAMPLED_ERROR**2 * unit_rise(problem, record.best_told)
    return (FITTED_SHARE if _spare_residuals(problem, record) else NEGLIGIBLE_SHARE) * record.gained


def negligible_gain(problem: Problem, record: Record) -> float:
    """`ftol` if that is given, and otherwise a share of the decrease so far."""
    bound = _upper_bound(problem, record)
    if problem.ftol is not None or record.limits.posterior:
        return bound
    most = min(bound, DEPTH_SHARE * _depth(problem, record))
    if record.is_held:
        # An active constraint is met only to its tolerance, and the value is no surer than that.
        return max(most, LARGE_TOLERANCE * min(record.gained, abs(record.best_told.fun)))
    if not (spare := _spare_residuals(problem, record)):
        return most
    # Data may be all but exact, and their error bars then rest on the little that is left. So the fit goes on
    # for as long as it gains, or to rounding if error bars are wanted.
    goes_on = record.limits.measure_hess or len(record.told) - 1 - (record.best or 0) <= EXIT_PATIENCE
    least = (EPSILON if goes_on else NEGLIGIBLE_SHARE) ** 2 * record.gained
    variance = record.best_told.fun / spare if problem.is_least_squares else 1.0
    return min(max(NEGLIGIBLE_ERROR**2 * variance, least), most)


def unit_rise(problem: Problem, best: Told) -> float:
    """At least so much, as a fit's value rises over one standard error."""
    likelihood = problem.likelihood
    if likelihood is None or likelihood.is_known or likelihood.weighs_levels or best.outputs is None:
        return 1.0
    return best.fun / best.outputs.size


def _spare_residuals(problem: Problem, record: Record) -> int:
    """The degrees of freedom of a fit, if it has enough of them to count as data with scatter."""
    outputs, n = record.best_told.outputs, len(problem.space.free)
    if not problem.is_fit or problem.likelihood is None or outputs is None:
        return 0
    count = int(problem.likelihood.is_fitted(outputs.size).sum())
    count += len(problem.prior.indices) if problem.prior else 0
    return count - n if count >= 2 * n else 0


def _depth(problem: Problem, record: Record) -> float:
    """The typical rise over a first step from the best point, going by the latest evaluations within one.

    A start far up a wall makes the decrease vast, and its share would end the run anywhere. Such a start
    also makes the steps too long, so none counts as longer than the default at the best point.
    """
    space, best, n = problem.space, record.best_told, len(problem.space.free)
    x, recent = np.frombuffer(best.key), [told for told in record.told[-4 * n - 4 :] if not told.failed]
    sizes = RELATIVE_STEP * abs(x[space.free])
    steps = np.maximum(sizes, np.minimum(space.slopes(x), RELATIVE_STEP))
    with np.errstate(all="ignore"):
        shifts = (rows_of([told.key for told in recent], space.n) - x)[:, space.free] / steps
        squares, rises = (
            np.square(shifts).sum(axis=1),
            abs(np.array([told.fun for told in recent]) - best.fun),
        )
        # A start on a penalty is no slope either.
        near = (squares > 0) & (squares <= 1) & (rises < record.gained / 2)
        return float(rises[near].sum() / squares[near].sum()) if near.sum() > 1 else 0.0
