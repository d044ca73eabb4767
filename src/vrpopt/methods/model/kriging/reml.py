"""Learning a kernel's variances by restricted maximum likelihood (REML), for one value or many outputs.

The first variance is that of the quadratic term, and the last two are those of relative and constant noise.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from vrpopt._kernels.model_variances import learned
from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.numerics import MAX_RATIO

_Fit = TypeVar("_Fit")

RELATIVE_NOISE, CONSTANT_NOISE = -2, -1

REML_DAMPING = 0.7  # This share of MacKay's update is taken, in the logarithm, since all of it oscillates.
MAX_VARIANCE_FACTOR = 100  # One REML update changes a variance by at most this factor.
MAX_RELATIVE_NOISE = 0.03  # More than this would discount all high values.
# Noise is evident from the first number of degrees of freedom down to the second, since single fits scatter.
EVIDENT_NOISE, FADED_NOISE = 3, 0.5
LAGGING_NOISE = 10  # Chance rarely sets the seen and the expected noise apart by this factor.
NUGGETS = (1e-14, 1e-10, 1e-6)  # These shares of the diagonal are added in turn, until Cholesky succeeds.
REML_PERIOD = 8  # From this many variables on, one point changes too little to pay for an update of its own.


@saved
@dataclass
class RemlSchedule:
    count: int = 0  # There were so many samples at the last update.

    def takes_turn(self, count: int, n: int) -> bool:
        if due := count - self.count > n // REML_PERIOD:
            self.count = count
        return due


def updated(
    variances: Array, seen: Array, expected: Array, noise_disbelief: float, was_noisy: bool
) -> tuple[Array, float, bool]:
    """Returns the new variances, the quadratic term's degrees of freedom, and whether noise is evident."""
    variances, quadratic_freedom, noise_freedom = learned(
        variances, seen, expected, noise_disbelief, MAX_VARIANCE_FACTOR, REML_DAMPING
    )
    return variances, quadratic_freedom, noise_freedom > (FADED_NOISE if was_noisy else EVIDENT_NOISE)


def noise_lags(variances: Array, seen: Array, expected: Array) -> bool:
    """Whether the noise that counts is further from its likeliest level than one update can take it."""
    explained, freedom = (
        abs(sums[RELATIVE_NOISE:]) @ variances[RELATIVE_NOISE:] for sums in (seen, expected)
    )
    larger, smaller = max(explained, freedom), min(explained, freedom)
    return bool(larger > FADED_NOISE and larger > LAGGING_NOISE * smaller)


def in_new_unit(variances: Array, old_over_new: float) -> Array:
    """Relative noise is a pure number, and stays."""
    scaled = variances * min(max(old_over_new, 1 / MAX_RATIO), MAX_RATIO) ** 2
    scaled[RELATIVE_NOISE] = variances[RELATIVE_NOISE]
    return scaled


def with_least_nugget(fit: Callable[[float], _Fit]) -> _Fit:
    for nugget in NUGGETS[:-1]:
        try:
            return fit(nugget)
        except np.linalg.LinAlgError:
            continue
    return fit(NUGGETS[-1])
