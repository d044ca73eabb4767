"""Kriging of smooth outputs to several digits: a Gaussian kernel with a length for each variable.

A descent's polynomial kernel holds within a trust region, and the Matérn kernel of a whole box is made for
rough functions. A posterior needs precision along a whole bent valley, which this kernel gives.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import cho_solve, lapack, solve_triangular
from scipy.optimize import minimize

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.numerics import TINY, require_finite

# The logarithm of a length, in spreads of the region of interest, has a normal prior of this mean and width.
LENGTH_PRIOR = 1.8, 1.5
BEND_PRIOR = 0.0, 2.0  # That of a bend, in sizes of the variable, has this one.
LINEAR = 0.01  # This variance of a slope over one spread keeps the trend alive beyond the lengths.
LEAST_NOISE = 1e-13  # This share of a point's variance keeps the kernel matrix positive definite.
NOISE_LADDER = np.log([LEAST_NOISE, 1e-10, 1e-7, 1e-4, 1e-2])  # The likelihood is flat below the true noise.
ITERATIONS = 12  # Each fit starts from the one before.


@saved
@dataclass(frozen=True)
class Kernel:
    """Its variance is 1. Points are measured from the centre of the region of interest.

    Rates and sizes often act through their logarithms. So a variable is seen on the scale asinh(x / bend),
    which is linear up to the `bend` and logarithmic beyond it.

    Attributes:
        zeros: The coordinate at which each variable is zero; NaN if it is to stay linear.
    """

    centre: Array
    spread: Array
    zeros: Array
    lengths: Array
    bends: Array
    noise: float = LEAST_NOISE

    @classmethod
    def around(cls, centre: Array, spread: Array, zeros: Array | None = None) -> Self:
        zeros = np.full(len(centre), math.nan) if zeros is None else zeros
        return cls(centre, spread, zeros, *np.exp(_priors(centre, spread, zeros)[0]).reshape(2, -1))

    def __call__(self, points: Array, others: Array) -> Array:
        points, others = self._warped(points), self._warped(others)
        matrix = self._bell(points, others)
        matrix += self._trend(points) @ self._trend(others).T
        return matrix

    def diagonal(self, points: Array) -> Array:
        return 1 + np.square(self._trend(self._warped(points))).sum(axis=1)

    def factor(self, points: Array, slack: Array) -> Array:
        """The Cholesky factor for these points, each of which has its `slack` as further noise."""
        matrix = self(points, points)
        require_finite(matrix, slack)
        floor = LEAST_NOISE * matrix.diagonal()
        while True:
            factor, failed = lapack.dpotrf(matrix + np.diag(self.noise + slack + floor), lower=True)
            if not failed:
                return np.asarray(factor)
            floor = 10 * floor

    def refitted(self, points: Array, columns: Array, slack: Array, centre: Array, spread: Array) -> Kernel:
        """With the lengths, bends and noise that are likeliest for all columns together."""
        means, widths = _priors(centre, spread, self.zeros)

        def kernel(logs: Array) -> Kernel:
            lengths, bends = np.exp(logs[:-1]).reshape(2, -1)
            return Kernel(centre, spread, self.zeros, lengths, bends, math.exp(logs[-1]))

        def level(logs: Array) -> float:
            factor = kernel(logs).factor(points, slack)
            total = np.square(solve_triangular(factor, columns, lower=True, check_finite=False)).sum()
            return _unlikeliness(factor, total) + float(np.square((logs[:-1] - means) / widths).sum()) / 2

        def misfit(logs: Array) -> tuple[float, Array]:
            value, slopes = kernel(logs)._misfit(points, columns, slack)
            offsets = (logs[:-1] - means) / widths
            return value + float(offsets @ offsets) / 2, slopes + np.r_[offsets / widths, 0]

        bounds = np.r_[np.c_[means - 3 * widths, means + 3 * widths], [[NOISE_LADDER[0], 0]]]
        last = np.clip(np.log(np.r_[self.lengths, self.bends]), *bounds[:-1].T)
        starts = [np.r_[last, noise] for noise in (math.log(self.noise), *NOISE_LADDER)]
        start = min([*starts, np.r_[means, starts[0][-1]]], key=level)
        options = {"maxiter": ITERATIONS, "maxfun": ITERATIONS}
        return kernel(minimize(misfit, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x)

    def _misfit(self, points: Array, columns: Array, slack: Array) -> tuple[float, Array]:
        """The `_unlikeliness`, and its slopes by the logarithms."""
        factor, warped = self.factor(points, slack), self._warped(points)
        whitener = lapack.dtrtri(factor, lower=True)[0]
        whitened = whitener @ columns
        weights, total = whitener.T @ whitened, float(np.square(whitened).sum()) + TINY
        pulls = whitener.T @ whitener - len(points) / total * (weights @ weights.T)
        by_bell = pulls * self._bell(warped, warped)
        by_distance = (by_bell @ warped - by_bell.sum(axis=1)[:, None] * warped) / self.lengths**2
        by_place = by_distance + LINEAR * (pulls @ warped) / self.spread**2
        slopes = -(by_distance * warped).sum(axis=0), (by_place * self._bending(points, warped)).sum(axis=0)
        return _unlikeliness(factor, total), np.r_[*slopes, self.noise * np.trace(pulls) / 2]

    def _warped(self, points: Array) -> Array:
        """From the centre, where the slope is 1."""
        middle = self.centre - self.zeros
        angles = np.arcsinh((points - self.zeros) / self.bends) - np.arcsinh(middle / self.bends)
        return np.where(np.isnan(self.zeros), points - self.centre, angles * np.hypot(middle, self.bends))

    def _bending(self, points: Array, warped: Array) -> Array:
        """The slope of the `warped` points by the logarithms of the bends."""
        sizes, middle = points - self.zeros, self.centre - self.zeros
        norm = np.hypot(middle, self.bends)
        return np.nan_to_num(
            middle - norm * sizes / np.hypot(sizes, self.bends) + warped * (self.bends / norm) ** 2
        )

    def _bell(self, warped: Array, others: Array) -> Array:
        left, right = warped / self.lengths, others / self.lengths
        exponents = left @ right.T
        exponents -= np.square(left).sum(axis=1, keepdims=True) / 2
        exponents -= np.square(right).sum(axis=1) / 2
        return np.exp(np.minimum(exponents, 0, out=exponents), out=exponents)

    def _trend(self, warped: Array) -> Array:
        return np.hstack([math.sqrt(LINEAR) / self.spread * warped, np.ones((len(warped), 1))])


def _unlikeliness(factor: Array, total: float) -> float:
    """Minus the log likelihood with the variance at its best, from the whitened columns' sum of squares."""
    return len(factor) / 2 * math.log(total + TINY) + float(np.log(factor.diagonal()).sum())


def _priors(centre: Array, spread: Array, zeros: Array) -> tuple[Array, Array]:
    """The means and the widths for the logarithms of the lengths, and then of the bends."""
    sizes = np.hypot(np.nan_to_num(centre - zeros), spread)
    means = np.r_[np.log(spread) + LENGTH_PRIOR[0], np.log(sizes) + BEND_PRIOR[0]]
    return means, np.repeat([LENGTH_PRIOR[1], BEND_PRIOR[1]], len(centre))


@dataclass(frozen=True)
class SmoothKriging:
    """A fit of several columns with one kernel. Far from all points it tends to `level` and a trend."""

    kernel: Kernel
    points: Array
    columns: Array
    slack: Array
    level: Array

    @cached_property
    def _factor(self) -> Array:
        return self.kernel.factor(self.points, self.slack)

    @cached_property
    def _weights(self) -> Array:
        return np.asarray(cho_solve((self._factor, True), self.columns - self.level, check_finite=False))

    def predict(self, points: Array) -> Array:
        return self.level + self.kernel(points, self.points) @ self._weights

    @cached_property
    def error_root(self) -> Array:
        """Where the kernel leaves a variance of 1, the columns err by a standard normal row times this."""
        return self._whitened(self.columns - self.level) / math.sqrt(len(self.points))

    def predict_with_variances(self, points: Array) -> tuple[Array, Array]:
        """The variances are the diagonal of the `covariance`."""
        kernel = self.kernel(points, self.points)
        variances = self.kernel.diagonal(points) - np.square(self._whitened(kernel.T)).sum(axis=0)
        return self.level + kernel @ self._weights, np.maximum(variances, 0)

    def covariance(self, points: Array) -> Array:
        """What the fit leaves of the kernel among these points."""
        explained = self._whitened(self.kernel(self.points, points))
        return self.kernel(points, points) - explained.T @ explained

    def _whitened(self, columns: Array) -> Array:
        return np.asarray(solve_triangular(self._factor, columns, lower=True, check_finite=False))
