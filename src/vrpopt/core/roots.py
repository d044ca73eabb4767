"""Square roots L of a matrix of correlations L Lᵀ. Each takes one vector, or several as rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from vrpopt.core.state import saved

_Array: TypeAlias = NDArray[np.float64]


@saved
@dataclass(frozen=True, eq=False)
class BlockRoot:
    """The places of each set of correlated variables, and its Cholesky factor. All others are independent."""

    blocks: tuple[tuple[NDArray[np.intp], _Array], ...] = ()

    @property
    def is_identity(self) -> bool:
        return not self.blocks

    def times(self, u: _Array) -> _Array:
        x = u.copy()
        for places, lower in self.blocks:
            x[..., places] = u[..., places] @ lower.T
        return x

    def transposed_times(self, x: _Array) -> _Array:
        u = x.copy()
        for places, lower in self.blocks:
            u[..., places] = x[..., places] @ lower
        return u

    def solve(self, x: _Array) -> _Array:
        u = x.copy()
        for places, lower in self.blocks:
            u[..., places] = solve_triangular(lower, x[..., places].T, lower=True, check_finite=False).T
        return u


@saved
@dataclass(frozen=True, eq=False)
class FactorRoot:
    """The symmetric root of correlations that have `spreads` along orthonormal `axes`, and `rest` across."""

    axes: _Array
    spreads: _Array
    rest: float

    is_identity = False

    @classmethod
    def of(cls, factors: _Array, own: float) -> FactorRoot:
        """From rows whose columns have length 1. A share `own` of each variance is independent."""
        _, spreads, axes = np.linalg.svd(factors, full_matrices=False)
        return cls(np.ascontiguousarray(axes), np.sqrt((1 - own) * spreads**2 + own), own**0.5)

    def times(self, u: _Array) -> _Array:
        return self.rest * u + (u @ self.axes.T * (self.spreads - self.rest)) @ self.axes

    transposed_times = times

    def solve(self, x: _Array) -> _Array:
        return x / self.rest + (x @ self.axes.T * (1 / self.spreads - 1 / self.rest)) @ self.axes


Root: TypeAlias = BlockRoot | FactorRoot
