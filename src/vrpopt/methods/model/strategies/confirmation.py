"""How a descent that ends without its model's word is confirmed: a second one must gain nothing."""

from __future__ import annotations

import numpy as np

from vrpopt.core.noise import VISIBLE
from vrpopt.core.protocol import Verdict
from vrpopt.methods.model.convergence import Ending
from vrpopt.methods.model.descent import Descent
from vrpopt.methods.model.metric import Metric
from vrpopt.methods.model.numerics import length

# A trust region has not collapsed while it reaches this share of the first step, or of a shorter way made.
WIDE_REGION = 0.01
CHECK_NARROWING = 1e-3  # True noise is still there at this share of the scale, and regrowing is cheap.
# A collapsed region goes this share of the way back to its first size, in the logarithm.
CHECK_WIDENING = 0.7


def confirmed(descent: Descent, ending: Ending, doubted: Descent | None) -> Verdict | None:
    """None if the descent needs a second one. It may itself be the second to the one `doubted`."""
    if ending.sure:
        return ending.verdict
    if doubted is None:
        return None
    levels = descent.scores.levels
    gain = descent.merit(levels[doubted.lowest()]) - descent.merit(levels[descent.lowest()])
    # A descent on a tiny scale can fail to recognize noise, so a near-replicate counts for more.
    noise, later_noise = (each.plan.noise if each.plan else 0.0 for each in (doubted, descent))
    if not doubted.noise_test.upheld:
        noise = min(noise, later_noise)
    if gain > max(VISIBLE * noise, descent.task.ftol or 0):
        return None
    earlier = doubted.ending() or ending
    return (ending if earlier.verdict is Verdict.STALLED else earlier).verdict


def second_descent(doubted: Descent, window: int | None) -> Descent:
    """A descent that merely stopped improving may have misread a kink, or too large a step, as noise.

    So another starts from its best point, with none of its other evaluations and on another scale:
    wider if its trust region had collapsed, and narrower if not.
    """
    row, reach = doubted.lowest(), doubted.metric.reach
    wide = reach > WIDE_REGION * min(1, length(doubted.archive.points[row] - doubted.task.start))
    factor = CHECK_NARROWING if wide else reach**-CHECK_WIDENING
    try:
        metric = Metric.with_axes(factor * doubted.metric.axes)
    except np.linalg.LinAlgError:  # Shortening has flattened the trust region.
        metric = Metric.with_axes(factor * reach * np.eye(doubted.feasible.size))
    return doubted.branch(row, doubted.feasible, metric, window)
