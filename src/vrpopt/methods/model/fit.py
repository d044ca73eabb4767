"""Fits one output on a window, and learns by restricted maximum likelihood what kind of function it is.

Value, slope and mean curvature are free. The rest is a sum of Gaussian components, each with a variance
that is learned, so that one fit interpolates, smooths and discounts far points as the values call for.
"""

from __future__ import annotations

import math
import threading
from dataclasses import dataclass, field

import numpy as np

from vrpopt._kernels.model_fit import Regression
from vrpopt._kernels.model_variances import floored, learned
from vrpopt.methods.model.numerics import TINY, middle, require_finite
from vrpopt.methods.model.quadratic import Quadratic, least_squares
from vrpopt.methods.model.samples import Window, coefficient_count, exact_fit_size
from vrpopt.methods.model.warp import Candidates, Warp
from vrpopt.methods.protocol import Array
from vrpopt.methods.state import saved

# The components, in the kernel's order: degrees 2, 3 and 4 in the metric; 3 and 4 in the user's scale;
# each variable by itself; a remainder that is independent from point to point; and two kinds of noise.
DEGREES = np.array([2, 3, 4, 3, 4, 2, 3, 4, 3, 0, 0], dtype=float)
REMAINDER, RELATIVE_NOISE, CONSTANT_NOISE = -3, -2, -1
FIRST_VARIANCES = np.array([*0.1 ** (DEGREES[:REMAINDER] - 2), 1e-3, 1e-12, 1e-14])

FIRST_PASSES = 5  # of learning, for variances that are still guesses
DAMPING = 0.7  # the share of MacKay's update that is taken, in the logarithm; all of it oscillates
LARGEST_CHANGE = 100  # of that update
# Noise can explain away anything, and once believed it stalls the search. So it needs this many times
# the evidence that other components need, until it accounts for several degrees of freedom.
NOISE_DISBELIEF = 3
LARGEST_RELATIVE_NOISE = 0.03  # beyond this it would discount all high values
EVIDENT_NOISE, FADED_NOISE = 3, 0.5  # degrees of freedom; two limits, since single fits scatter
FLOOR = 1e-12  # of a variance, relative to the leading component: it can then come back within a few fits
# The metric was bent to the same points, so they understate the error of its shape. That error is at
# least this share of the mean curvature while no curvature is determined.
SHAPE_ERROR = 0.1
NUGGETS = (1e-14, 1e-10, 1e-6)  # of the diagonal; the larger ones only where the factorization fails

EXACT_RESIDUAL = 1e-6  # below it, the output counts as an exact quadratic


class _Workspace(threading.local):
    """Mapping fresh memory would take as long as the fit itself."""

    def __init__(self) -> None:
        self.regression = Regression()


_WORKSPACE = _Workspace()


@saved
@dataclass
class Fitter:
    """What is carried from one fit of an output to the next."""

    may_warp: bool
    variances: Array | None = None  # for values in `unit`; that of relative noise is a pure number
    unit: float = 1.0
    level: float = 0.0
    warp: Warp = field(default_factory=Warp)
    noisy: bool = False
    unknown_share: float = 1.0  # of the curvatures
    next_exact_fit: int = 0

    def resize(self, factor: float) -> None:
        """Follows a region that has grown by this factor."""
        if self.variances is not None:
            self.variances = self.variances * factor ** (2 * DEGREES)

    def fit(self, window: Window, output: int, level: float, count: int, learn: bool) -> Quadratic:
        """`level` is the output at the centre, and `count` the number of evaluations so far."""
        self.warp, self.level = self.warp.moved(level - self.level), level
        model = self._regress(window, window.outputs[:, output] - level, learn)
        require_finite(model.slope, model.hessian, model.slope_error)
        return self._exact(window, output, count) or model

    def _exact(self, window: Window, output: int, count: int) -> Quadratic | None:
        n = len(window.axes)
        size = coefficient_count(n)
        if count < self.next_exact_fit or count <= size + 2 or not (used := exact_fit_size(n)):
            return None
        z, outputs = window.everything()
        if len(z) <= size + 2:
            return None
        z, rises = z[:used], outputs[:used, output] - self.level
        if rises.any():
            model, residual = least_squares(z, rises)
            if residual < EXACT_RESIDUAL:
                return model
        self.next_exact_fit = count + size // 2
        return None

    def _regress(self, window: Window, rises: Array, learn: bool) -> Quadratic:
        m, n = window.z.shape
        warp, regression = self.warp, _WORKSPACE.regression
        unit, values, magnitudes = warp.normalized(rises, self.level)
        freedom = m - n - 2
        passes = (FIRST_PASSES if self.variances is None else 1) if freedom else 1
        learn = (learn or self.variances is None) and freedom > 0
        variances = self._variances_in(unit, values, magnitudes, window)
        rewarp = learn and self.may_warp and freedom > 2 and np.count_nonzero(rises)
        candidates = Candidates(values, rises, unit) if rewarp else None
        rows = values if candidates is None else candidates.rows
        for _ in range(passes):
            fitted = _fit_with_least_nugget(regression, window, magnitudes, variances, rows)
            if learn:
                variances = self._learn(variances, *regression.evidence(), n)
        offset, slope, hessian, mean_curvature, slope_error, misfits = fitted

        if candidates is not None:
            self.warp, change = candidates.likeliest(misfits)
            variances = variances * min(max(change, 1 / LARGEST_CHANGE), LARGEST_CHANGE)
        shape_error = SHAPE_ERROR * mean_curvature
        least = shape_error * shape_error / n * self.unknown_share
        near = max(n, window.huddled)
        variances = floored(
            variances, DEGREES, window.squares, values, magnitudes, near, least, FLOOR, LARGEST_RELATIVE_NOISE
        )
        self.variances, self.unit = variances, unit
        noise = math.sqrt(variances[CONSTANT_NOISE] + variances[RELATIVE_NOISE] * magnitudes[0] ** 2)
        return Quadratic(unit, offset, slope, hessian, slope_error, noise, self.noisy, warp)

    def _variances_in(self, unit: float, values: Array, magnitudes: Array, window: Window) -> Array:
        if self.variances is None:
            apart = slice(max(window.huddled - 1, 0), None)  # a huddle counts as one point
            typical = middle(abs(values[apart])) or 1.0
            variances = FIRST_VARIANCES * typical**2 / (middle(window.squares[apart]) or 1.0) ** DEGREES
            # Under a large offset, even the least relative noise would drown the values' differences.
            variances[RELATIVE_NOISE] /= max(typical, abs(magnitudes[0])) ** 2
        else:
            variances = self.variances * min(max(self.unit / unit, 1e-50), 1e50) ** 2
            variances[RELATIVE_NOISE] = self.variances[RELATIVE_NOISE]
        return variances

    def _learn(self, variances: Array, seen: Array, expected: Array, n: int) -> Array:
        variances, curvature_freedom, noise_freedom = learned(
            variances, seen, expected, NOISE_DISBELIEF, LARGEST_CHANGE, DAMPING
        )
        self.unknown_share = max(0.0, 1 - curvature_freedom / max(n * (n + 1) / 2 - 1, TINY))
        self.noisy = noise_freedom > (FADED_NOISE if self.noisy else EVIDENT_NOISE)
        return variances


def _fit_with_least_nugget(
    regression: Regression, window: Window, magnitudes: Array, variances: Array, rows: Array
) -> tuple[float, Array, Array, float, Array, Array]:
    problem = window.z, window.squares, window.axes, magnitudes, DEGREES, variances, rows
    for nugget in NUGGETS[:-1]:
        try:
            return regression.fit(*problem, nugget)
        except np.linalg.LinAlgError:
            continue
    return regression.fit(*problem, NUGGETS[-1])
