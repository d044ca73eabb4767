"""Variables for hosts whose users state a range, and often no start."""

from __future__ import annotations

import math

from vrpopt import Variable
from vrpopt.problem.variable import STEPS_IN_RANGE


def variable_in_range(
    lower: float,
    upper: float,
    start: float | None = None,
    step: float | None = None,
    *,
    log: bool = False,
    integer: bool = False,
) -> Variable:
    """By default it starts in the middle, and its step follows from the width of the range."""
    width = math.log(upper) - math.log(lower) if log else upper - lower
    if start is None and math.isfinite(width):
        start = math.sqrt(lower) * math.sqrt(upper) if log else lower / 2 + upper / 2
    start = min(max(start or 0.0, lower), upper)
    if step is None and math.isfinite(width):
        share = width / 2 / STEPS_IN_RANGE  # from the middle to either end, as in Optuna's CMA-ES sampler
        step = start * math.expm1(share) if log else share
    return Variable(start, lower, upper, step=step, log=log, integer=integer)
