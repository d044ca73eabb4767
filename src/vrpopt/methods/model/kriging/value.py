"""Universal kriging of one value, with variances learned by restricted maximum likelihood (REML).

The trend has the value, the gradient and the mean curvature. The kernel is a sum of terms, each with its own
variance, so that one fit interpolates, smooths and discounts far points as the values call for.
"""

from __future__ import annotations

import math
import threading
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from vrpopt._kernels.model_kriging import Regression
from vrpopt._kernels.model_variances import floored
from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.kriging import reml
from vrpopt.methods.model.kriging.quadratic import Quadratic, least_squares
from vrpopt.methods.model.kriging.reml import CONSTANT_NOISE, MAX_VARIANCE_FACTOR, RELATIVE_NOISE
from vrpopt.methods.model.kriging.transform import Candidates, OutputTransform
from vrpopt.methods.model.kriging.window import Window, coefficient_count, exact_fit_size
from vrpopt.methods.model.numerics import TINY, middle, require_finite

# The kernel terms, in order: degrees 2, 3 and 4 in the metric; 3 and 4 in the user's scale; each variable
# by itself; a remainder that is independent from point to point; and two kinds of noise.
DEGREES = np.array([2, 3, 4, 3, 4, 2, 3, 4, 3, 0, 0], dtype=float)
# The first guess is a smooth function without noise, whose terms fall tenfold with each degree.
FIRST_VARIANCES = np.array([*0.1 ** (DEGREES[:-3] - 2), 1e-3, 1e-12, 1e-14])

FIRST_REML_PASSES = 5  # Variances that are still guesses need this many updates.
# Noise can explain away anything, and once believed it stalls the search. So it needs this many times
# the evidence that other terms need, until it accounts for several degrees of freedom.
NOISE_DISBELIEF = 3
VARIANCE_FLOOR = 1e-12  # From this share of the leading term, a variance can come back within a few fits.
# The metric was bent to the same points, so they understate the error of its shape. That error is at
# least this share of the mean curvature while no curvature is determined.
SHAPE_ERROR = 0.1
EXACT_RESIDUAL = 1e-6  # Only a true quadratic leaves a smaller relative residual.
# Close to any point a function passes for a quadratic. From so many coefficients, an exact fit costs many
# times the usual one. So it is made only so often in a row, and less often once the function has failed it.
COSTLY_COEFFICIENTS, FIRST_EXACT_RUN, LATER_EXACT_RUN = 500, 16, 3


class _Workspace(threading.local):
    """Mapping fresh memory would take as long as the fit itself."""

    def __init__(self) -> None:
        self.regression = Regression()


_WORKSPACE = _Workspace()


@saved
@dataclass
class ValueKriging:
    """What is carried from one fit of the value to the next."""

    variances: Array | None = None  # They are for values in `unit`, but relative noise is a pure number.
    unit: float = 1.0
    level: float = 0.0
    transform: OutputTransform = field(default_factory=OutputTransform)
    noisy: bool = False
    unknown_share: float = 1.0  # This share of the curvatures is not determined by the points.
    next_exact_fit: int = 0
    exact_fits_left: int = FIRST_EXACT_RUN

    def resize(self, factor: float) -> None:
        """Follows a trust region that has grown by this factor."""
        if self.variances is not None:
            self.variances = self.variances * factor ** (2 * DEGREES)

    def fit(self, window: Window, values: Array, level: float, count: int, learn: bool) -> Quadratic:
        """`values` is a column of the archive, `level` its entry for the centre, `count` the samples'."""
        self.transform, self.level = self.transform.moved(level - self.level), level
        model = self._regress(window, values[window.rows] - level, learn)
        require_finite(model.gradient, model.hessian, model.gradient_error)
        return self._exact(window, values, count) or model

    def _exact(self, window: Window, values: Array, count: int) -> Quadratic | None:
        n = len(window.axes)
        size = coefficient_count(n)
        if count < self.next_exact_fit or count <= size + 2 or not (used := exact_fit_size(n)):
            return None
        s, rows = window.everything()
        if len(s) <= size + 2:
            return None
        s, rises = s[:used], values[rows[:used]] - self.level
        if rises.any() and self.exact_fits_left:
            model, residual = least_squares(s, rises)
            if residual < EXACT_RESIDUAL:
                self.exact_fits_left -= size >= COSTLY_COEFFICIENTS
                return model
        self.next_exact_fit, self.exact_fits_left = count + size // 2, LATER_EXACT_RUN
        return None

    def _regress(self, window: Window, rises: Array, learn: bool) -> Quadratic:
        m, n = window.s.shape
        transform, regression = self.transform, _WORKSPACE.regression
        unit, values, magnitudes = transform.normalized(rises, self.level)
        freedom = m - n - 2
        passes = (FIRST_REML_PASSES if self.variances is None else 1) if freedom else 1
        learn = (learn or self.variances is None) and freedom > 0
        variances = self._variances_in(unit, values, magnitudes, window)
        choose_transform = learn and freedom > 2 and np.count_nonzero(rises)
        candidates = Candidates(values, rises, unit) if choose_transform else None
        rows = values if candidates is None else candidates.rows
        for _ in range(passes):
            problem = window.s, window.squares, window.axes, magnitudes, DEGREES, variances, rows
            fitted = reml.with_least_nugget(partial(regression.fit, *problem))
            if learn:
                variances = self._learn(variances, *regression.evidence(), n)
        offset, gradient, hessian, mean_curvature, gradient_error, misfits = fitted

        if candidates is not None:
            self.transform, change = candidates.likeliest(misfits)
            variances = variances * min(max(change, 1 / MAX_VARIANCE_FACTOR), MAX_VARIANCE_FACTOR)
        shape_error = SHAPE_ERROR * mean_curvature
        least = shape_error * shape_error / n * self.unknown_share
        near = max(n, window.clustered)
        limits = least, VARIANCE_FLOOR, reml.MAX_RELATIVE_NOISE
        variances = floored(variances, DEGREES, window.squares, values, magnitudes, near, *limits)
        self.variances, self.unit = variances, unit
        noise = math.sqrt(variances[CONSTANT_NOISE] + variances[RELATIVE_NOISE] * magnitudes[0] ** 2)
        return Quadratic(unit, offset, gradient, hessian, gradient_error, noise, self.noisy, transform)

    def _variances_in(self, unit: float, values: Array, magnitudes: Array, window: Window) -> Array:
        if self.variances is None:
            apart = slice(max(window.clustered - 1, 0), None)  # A cluster counts as one point.
            typical = middle(abs(values[apart])) or 1.0
            variances = FIRST_VARIANCES * typical**2 / (middle(window.squares[apart]) or 1.0) ** DEGREES
            # Under a large offset, even the least relative noise would drown the values' differences.
            variances[RELATIVE_NOISE] /= max(typical, abs(magnitudes[0])) ** 2
        else:
            variances = reml.in_new_unit(self.variances, self.unit / unit)
        return variances

    def _learn(self, variances: Array, seen: Array, expected: Array, n: int) -> Array:
        variances, curvature_freedom, self.noisy = reml.updated(
            variances, seen, expected, NOISE_DISBELIEF, self.noisy
        )
        self.unknown_share = max(0.0, 1 - curvature_freedom / max(n * (n + 1) / 2 - 1, TINY))
        return variances
