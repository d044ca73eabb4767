"""Universal kriging of several outputs on one factorization, with REML pooled over them.

The trend has each output's value and gradient. The outputs share one kernel, and differ by a factor.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from vrpopt._kernels.model_outputs import Basis, PooledRegression
from vrpopt._kernels.model_variances import floored
from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.kriging import reml
from vrpopt.methods.model.kriging.reml import CONSTANT_NOISE, RELATIVE_NOISE
from vrpopt.methods.model.kriging.window import Window
from vrpopt.methods.model.numerics import (
    MAX_RATIO,
    TINY,
    largest,
    length,
    middle,
    require_finite,
    row_squares,
)

# The kernel terms, in order: degrees 2 to 4 in the metric, in the user's variables, and in each variable by
# itself; a remainder that is independent from point to point; and two kinds of noise.
DEGREES = np.array([2, 3, 4, 2, 3, 4, 2, 3, 4, 3, 0, 0], dtype=float)
# The first guess has outputs that bend about half as much as they rise over one radius, and no noise.
FIRST_VARIANCES = np.array([*0.3 * 0.1 ** (DEGREES[:-3] - 2), 1e-6, 1e-14, 1e-14])
FEW_FREEDOMS = 2  # Up to so many degrees of freedom the variances are still guesses, and get a second update.
# Steps on outputs shrink so fast that a higher floor under the noise would blur the nearest points.
VARIANCE_FLOOR = 1e-18
# Outputs have no kinks to pass for noise, and noise that is seen late collapses the radius.
NOISE_DISBELIEF = 0
MAX_REML_PASSES = 4  # The scale can fall a hundredfold in one step, and the noise has to keep up.

# Outputs are often linear in some variables, so each variable has a learned weight in the user's terms.
MAX_WEIGHT_CHANGE = 2.0  # One update changes the logarithm of a weight by at most this.
WEIGHT_RANGE = 7.0  # No logarithm falls further below the largest, or its variable could not come back.
# A point where the outputs changed this many times faster than is typical lies on another part of the
# function. Its remainder grows with the square of the excess, so that it cannot spoil the window.
OUTLIER_RATE = 2.0


@saved
@dataclass(frozen=True, eq=False)
class OutputModel:
    """The outputs at a step s are `level + basis().at(s) @ coefficients`."""

    kernel: tuple[Array, Array, Array, Array]  # These are the arguments of its basis.
    coefficients: Array
    level: Array
    gradient_error: Array  # This times its transpose is the covariance of a gradient whose `error` is 1.
    errors: Array
    noises: Array  # These are the standard deviations of one evaluation at the centre.
    weights: Array  # Weighted outputs typically change by 1 over one radius.
    noisy: bool  # Unless this is set, `noises` is only a bound.

    def basis(self) -> Basis:
        if (basis := _BASES.get(self)) is None:
            basis = _BASES[self] = Basis(*self.kernel)
        return basis


# A basis takes time to build and cannot be saved, so it is kept beside its model.
_BASES: WeakKeyDictionary[OutputModel, Basis] = WeakKeyDictionary()


@saved
@dataclass
class OutputKriging:
    """What is carried from one fit of a group of outputs to the next."""

    variances: Array | None = None  # They are for weighted outputs in `unit`, and summed over the outputs.
    unit: float = 1.0
    log_weights: Array | None = None
    noisy: bool = False
    outlier_rate: float = OUTLIER_RATE

    def resize(self, factor: float) -> None:
        """Follows a trust region that has grown by this factor."""
        if self.variances is not None:
            self.variances = self.variances * factor ** (2 * DEGREES)

    def fit(
        self, window: Window, moves: Array, rises: Array, level: Array, weights: Array, learn: bool
    ) -> OutputModel:
        """`rises` has the outputs at the window's points, less the centre's `level`, and `moves` takes a step
        to the task's coordinates. The positive `weights` say how much an error in each output matters.
        """
        k, n = window.s.shape
        table = np.empty((1 + n + k, len(level)))
        scaled = np.multiply(rises, weights, out=table[1 + n :])
        unit = largest(scaled) or 1.0
        scaled /= unit
        weights = weights / unit
        changes, centre = row_squares(scaled), level * weights
        magnitudes = np.maximum(changes + 2 * scaled @ centre + centre @ centre, 0)
        rates = changes[1:] / (window.squares[1:] + TINY)
        typical = middle(rates[max(window.clustered - 1, 0) :]) or 1.0
        diagonals = np.array([window.squares**3, magnitudes, np.ones(k)])
        diagonals[0, 1:] *= np.clip(rates / (self.outlier_rate * typical), 1, MAX_RATIO) ** 2

        if self.variances is None:
            variances = FIRST_VARIANCES * typical
            variances[RELATIVE_NOISE] /= max(typical, magnitudes[0])
        else:
            variances = reml.in_new_unit(self.variances, self.unit / unit)
        freedom, maps = k - n - 1, self._maps(moves)
        for passes in range(1, MAX_REML_PASSES + 1):
            kernel = window.s, *maps, variances
            regression = reml.with_least_nugget(partial(PooledRegression, Basis(*kernel), diagonals))
            np.multiply(rises, weights, out=scaled)
            misfits = regression.solve(table)
            if freedom <= 0 or not (learn or freedom <= n):
                break
            seen, expected = regression.evidence(table)
            unsettled = reml.noise_lags(variances, seen[: len(DEGREES)], expected[: len(DEGREES)])
            last = passes == MAX_REML_PASSES or not (unsettled or (passes == 1 and freedom <= FEW_FREEDOMS))
            variances = self._learn(variances, seen, expected, reweigh=last)
            if last:
                break
        near = min(max(n, window.clustered), k - 1)
        sizes = np.sqrt(changes), np.sqrt(magnitudes)
        limits = VARIANCE_FLOOR, reml.MAX_RELATIVE_NOISE
        self.variances, self.unit = (
            floored(variances, DEGREES, window.squares, *sizes, near, 0, *limits),
            unit,
        )

        if freedom > 0:
            noise_diagonal = kernel[-1][RELATIVE_NOISE:] @ diagonals[RELATIVE_NOISE:]
            scatters = np.einsum("i,ij,ij->j", noise_diagonal, table[1 + n :], table[1 + n :])
        else:
            misfits = scatters = np.einsum("ij,ij->j", table[1 : 1 + n], table[1 : 1 + n])
        noise = self.variances[CONSTANT_NOISE] + self.variances[RELATIVE_NOISE] * magnitudes[0]
        table /= weights
        errors, noises = np.sqrt(_shares(misfits)) / weights, np.sqrt(noise * _shares(scatters)) / weights
        gradient_error = regression.gradient_error()
        require_finite(errors, noises, gradient_error)
        return OutputModel(
            kernel, table, level, gradient_error, errors, noises, weights / typical**0.5, self.noisy
        )

    def misfits(self, window: Window, moves: Array, columns: Array) -> Array:
        """How far each column of values lies from its trend, under the kernel of the last fit."""
        k, n = window.s.shape
        variances = FIRST_VARIANCES if self.variances is None else self.variances
        diagonals = np.array([window.squares**3, np.zeros(k), np.ones(k)])
        basis = Basis(window.s, *self._maps(moves), variances)
        regression = reml.with_least_nugget(partial(PooledRegression, basis, diagonals))
        return regression.solve(np.vstack([np.empty((1 + n, columns.shape[1])), columns]))

    def _maps(self, moves: Array) -> tuple[Array, Array]:
        """From a step to the weighted variables, and to each variable over its own reach."""
        weighted = moves if self.log_weights is None else moves * np.exp(self.log_weights)[:, None]
        mean_reach = length(weighted.ravel()) / moves.shape[1] ** 0.5
        return weighted / mean_reach, moves / (np.sqrt(row_squares(moves))[:, None] + TINY)

    def _learn(self, variances: Array, seen: Array, expected: Array, *, reweigh: bool) -> Array:
        terms = len(variances)
        variances, _, self.noisy = reml.updated(
            variances, seen[:terms], expected[:terms], NOISE_DISBELIEF, self.noisy
        )
        if reweigh:
            ratios = np.log(_shares(abs(seen[terms:]) + TINY) / _shares(abs(expected[terms:]) + TINY) + TINY)
            logs = np.clip(ratios, -MAX_WEIGHT_CHANGE, MAX_WEIGHT_CHANGE)
            logs += 0 if self.log_weights is None else self.log_weights
            self.log_weights = np.maximum(logs - logs.max(), -WEIGHT_RANGE)
        return variances


def _shares(parts: Array) -> Array:
    return parts / (parts.sum() + TINY)
