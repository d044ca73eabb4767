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
from vrpopt.methods.model.numerics import TINY, row_squares

# The logarithm of a length, in spreads of the region of interest, has a normal prior of this mean and width.
LENGTH_PRIOR = 1.8, 1.5
LINEAR = 0.01  # This variance of a slope over one spread keeps the trend alive beyond the lengths.
LEAST_NOISE = 1e-13  # This share of a point's variance keeps the kernel matrix positive definite.
NOISE_LADDER = np.log([LEAST_NOISE, 1e-10, 1e-7, 1e-4, 1e-2])  # The likelihood is flat below the true noise.
ITERATIONS = 8  # Each fit starts from the one before.


@saved
@dataclass(frozen=True)
class Kernel:
    """Its variance is 1. Points are measured from the centre of the region of interest."""

    centre: Array
    spread: Array
    lengths: Array
    noise: float = LEAST_NOISE

    @classmethod
    def around(cls, centre: Array, spread: Array) -> Self:
        return cls(centre, spread, math.exp(LENGTH_PRIOR[0]) * spread)

    def __call__(self, points: Array, others: Array) -> Array:
        matrix = self._bell(points, others)
        matrix += self._trend(points) @ self._trend(others).T
        return matrix

    def diagonal(self, points: Array) -> Array:
        return 1 + row_squares(self._trend(points))

    def factor(self, points: Array, slack: Array) -> Array:
        """The Cholesky factor for these points, each of which has its `slack` as further noise."""
        matrix, floor = self(points, points), LEAST_NOISE * self.diagonal(points)
        while True:
            factor, failed = lapack.dpotrf(matrix + np.diag(self.noise + slack + floor), lower=True)
            if not failed:
                return np.asarray(factor)
            floor = 10 * floor

    def refitted(self, points: Array, columns: Array, slack: Array, centre: Array, spread: Array) -> Kernel:
        """With the lengths and the noise that are likeliest for all columns together."""
        mean, width = np.log(spread) + LENGTH_PRIOR[0], LENGTH_PRIOR[1]

        def kernel(logs: Array) -> Kernel:
            return Kernel(centre, spread, np.exp(logs[:-1]), math.exp(logs[-1]))

        def misfit(logs: Array) -> tuple[float, Array]:
            value, slopes = kernel(logs)._misfit(points, columns, slack)
            offsets = (logs[:-1] - mean) / width
            return value + float(offsets @ offsets) / 2, slopes + np.r_[offsets / width, 0]

        bounds = np.r_[np.c_[mean - 3 * width, mean + 3 * width], [[NOISE_LADDER[0], 0]]]
        lengths = np.clip(np.log(self.lengths), *bounds[:-1].T)
        starts = [np.r_[lengths, noise] for noise in (math.log(self.noise), *NOISE_LADDER)]
        start = min(starts, key=lambda logs: misfit(logs)[0])
        options = {"maxiter": ITERATIONS, "maxfun": 2 * ITERATIONS}
        return kernel(minimize(misfit, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x)

    def _misfit(self, points: Array, columns: Array, slack: Array) -> tuple[float, Array]:
        """Minus the log likelihood with the variance at its best, and its slopes by the logarithms."""
        factor = self.factor(points, slack)
        whitener = lapack.dtrtri(factor, lower=True)[0]
        whitened = whitener @ columns
        weights, total = whitener.T @ whitened, float(np.square(whitened).sum()) + TINY
        pulls = whitener.T @ whitener - len(points) / total * (weights @ weights.T)
        scaled, by_bell = (points - self.centre) / self.lengths, pulls * self._bell(points, points)
        by_length = by_bell.sum(axis=1) @ scaled**2 - (by_bell @ scaled * scaled).sum(axis=0)
        value = len(points) / 2 * math.log(total) + float(np.log(factor.diagonal()).sum())
        return value, np.r_[by_length, self.noise * np.trace(pulls) / 2]

    def _bell(self, points: Array, others: Array) -> Array:
        left, right = ((each - self.centre) / self.lengths for each in (points, others))
        exponents = left @ right.T
        exponents -= row_squares(left)[:, None] / 2
        exponents -= row_squares(right) / 2
        return np.exp(np.minimum(exponents, 0, out=exponents), out=exponents)

    def _trend(self, points: Array) -> Array:
        return np.c_[math.sqrt(LINEAR) * (points - self.centre) / self.spread, np.ones(len(points))]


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

    def covariance(self, points: Array) -> Array:
        """What the fit leaves of the kernel among these points."""
        explained = self._whitened(self.kernel(self.points, points))
        return self.kernel(points, points) - explained.T @ explained

    def _whitened(self, columns: Array) -> Array:
        return np.asarray(solve_triangular(self._factor, columns, lower=True, check_finite=False))
