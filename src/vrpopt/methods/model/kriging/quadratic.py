"""The model of one output, and the plain least-squares fit that finds it where it is an exact quadratic."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import lapack

from vrpopt._kernels.model_step import quadratic_change
from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.kriging.transform import OutputTransform
from vrpopt.methods.model.numerics import length, middle, row_squares


@saved
@dataclass(frozen=True)
class Quadratic:
    """The transformed rise above the centre's value is unit · (offset + gradient·s + s'Hz/2)."""

    unit: float
    offset: float
    gradient: Array
    hessian: Array
    gradient_error: Array  # This times its transpose is the covariance of the gradient.
    noise: float = 0.0  # This is the standard deviation of one evaluation at the centre, in units.
    noisy: bool = False  # Unless this is set, `noise` is only a bound.
    transform: OutputTransform = field(default_factory=OutputTransform)

    def change(self, s: Array) -> float:
        return quadratic_change(self.gradient, self.hessian, np.ascontiguousarray(s))


def least_squares(s: Array, rises: Array) -> tuple[Quadratic, float]:
    """Needs more points than coefficients. Returns the model and its residual, relative to each rise.

    The regression squares the condition number and leans on a prior; this does neither. So it resolves
    curvatures that differ by 1e7 or more, as soon as the points determine them.
    """
    m, n = s.shape
    unit = float(abs(rises).max())
    rises = rises / unit
    first, second = np.tril_indices(n)
    size = 1 + n + len(first)
    # Rounding errors grow with the values, but do not vanish where they cross the centre's.
    weights = 1 / (abs(rises) + middle(abs(rises)) / 100 + 1e-100)
    # At 100 variables this matrix takes over 200 MB, so it is built, factored and used in place.
    system = np.empty((size + 1, m))
    system[0], system[1 : 1 + n], system[size] = weights, s.T * weights, rises * weights
    for i in range(n):
        start = 1 + n + i * (i + 1) // 2
        np.multiply(system[1 : 2 + i], s[:, i], out=system[start : start + i + 1])
    factored = lapack.dgeqrf(system.T, lwork=64 * (size + 1), overwrite_a=True)[0]
    triangle, residual = factored[:, :size], abs(factored[size, size]) / np.sqrt(m - size)
    coefficients, singular = lapack.dtrtrs(triangle, factored[:size, size])
    gradient_rows = lapack.dtrtrs(triangle, np.eye(size, n, k=-1), trans=1)[0].T
    hessian = np.zeros((n, n))
    hessian[first, second] = coefficients[1 + n :]
    gradient_error = np.ascontiguousarray(residual * gradient_rows)
    model = Quadratic(
        unit, float(coefficients[0]), coefficients[1 : 1 + n], hessian + hessian.T, gradient_error
    )
    determined = not singular and np.isfinite(length(coefficients) + row_squares(gradient_error).sum())
    return model, float(residual) if determined else np.inf
