"""A normal prior on some of the variables. A log variable's is on its logarithm, in decades."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from vrpopt.core.events import decode_array, encode_array
from vrpopt.core.protocol import Array, ScaledPrior
from vrpopt.problem.arguments import as_array, as_definite
from vrpopt.problem.labels import as_named, order_matrix
from vrpopt.problem.space import Space


@dataclass(frozen=True, eq=False)
class Prior:
    """
    Attributes:
        indices: The free variables that have a prior.
        is_log: Which of these are on a log scale.
        mean: Theirs, as a common logarithm on a log scale.
        root: Their standard deviations, or the lower Cholesky factor of their covariance.
    """

    indices: NDArray[np.intp]
    is_log: NDArray[np.bool_]
    mean: Array
    root: Array

    @classmethod
    def read(cls, given: Any, space: Space) -> Prior | None:
        """From the argument `prior`, and the variables' own priors."""
        own = {i: variable.prior for i, variable in enumerate(space.variables) if variable.prior}
        mean, spread = (np.zeros(space.n), np.full(space.n, np.inf)) if given is None else _read(given, space)
        for i, pair in own.items():
            if spread.ndim > 1 or math.isfinite(spread[i]):
                raise ValueError(f"{space.label(i)} has a prior of its own, and another from prior=")
            mean[i], spread[i] = pair
        indices = space.free if spread.ndim > 1 else space.free[np.isfinite(spread[space.free])]
        is_log, mean = _log_marks(space, indices), mean[indices]
        for i in indices[~np.isfinite(mean) | (is_log & (mean <= 0))][:1].tolist():
            wanted = "positive, in the variable's own units" if space.variables[i].log else "a finite number"
            raise ValueError(f"the prior's mean of {space.label(i)} must be {wanted}")
        mean[is_log] = np.log10(mean[is_log])
        root = np.linalg.cholesky(spread[np.ix_(indices, indices)]) if spread.ndim > 1 else spread[indices]
        return cls(indices, is_log, mean, root) if len(indices) else None

    def describe(self) -> dict[str, Any]:
        """As JSON."""
        return {
            "variables": self.indices.tolist(),
            "mean": self.mean.tolist(),
            "root": encode_array(self.root),
        }

    @classmethod
    def rebuild(cls, stored: dict[str, Any] | None, space: Space) -> Prior | None:
        if stored is None:
            return None
        indices = np.array(stored["variables"])
        return cls(
            indices, _log_marks(space, indices), np.array(stored["mean"]), decode_array(stored["root"])
        )

    @property
    def deviations(self) -> Array:
        return self.root if self.root.ndim == 1 else np.linalg.norm(self.root, axis=1)

    def coordinates(self, x: Array) -> Array:
        """The numbers in which the prior is normal, for one point or for each row of `x`."""
        coordinates = x[..., self.indices]
        with np.errstate(all="ignore"):
            return np.log10(coordinates, out=coordinates, where=self.is_log)

    def residuals(self, x: Array) -> Array:
        """They are independent and standard normal under the prior."""
        return self._whitened(self.coordinates(x) - self.mean)

    def changes(self, x: Array, moves: Array) -> Array:
        """Those of the residuals along each row of `moves` from `x`, to first order."""
        return self._whitened(
            moves[:, self.indices] / np.where(self.is_log, math.log(10) * x[self.indices], 1)
        )

    def _whitened(self, offsets: Array) -> Array:
        if self.root.ndim == 1:
            return offsets / self.root
        return solve_triangular(self.root, offsets.T, lower=True, check_finite=False).T

    def scaled(self, space: Space) -> ScaledPrior:
        places = np.searchsorted(space.free, self.indices)
        slopes = np.where(self.is_log, math.log(10), 1) / space.scale[places]
        return ScaledPrior(places, self.mean * slopes, np.ascontiguousarray((self.root.T * slopes).T))


def _log_marks(space: Space, indices: NDArray[np.intp]) -> NDArray[np.bool_]:
    return np.array([space.variables[i].log for i in indices.tolist()], dtype=bool)


def _read(given: Any, space: Space) -> tuple[Array, Array]:
    """A mean for each variable, and their covariance or their standard deviations, infinite for none."""
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError("prior must be a pair (mean, spread)")
    mean = _for_each("the prior's mean", given[0], space, math.nan)
    if np.ndim(given[1]) == 2:
        name = "the prior's covariance"
        return mean, as_definite(name, order_matrix(name, given[1], space.labels), space.n)
    spread = _for_each("the prior's spread", given[1], space, math.inf)
    if isinstance(given[0], Mapping) and not isinstance(given[1], Mapping):
        spread[np.isnan(mean)] = math.inf
    for i in np.flatnonzero(~(spread > 0))[:1].tolist():
        raise ValueError(f"the prior's spread of {space.label(i)} must be positive, or inf for no prior")
    return mean, spread


def _for_each(name: str, given: Any, space: Space, absent: float) -> Array:
    if isinstance(given := as_named(given, space.labels), Mapping):
        if unknown := [key for key in given if key not in (space.labels or ())]:
            raise ValueError(f"{name} names variables that x0 does not: {unknown}")
        given = [given.get(label, absent) for label in space.labels or ()]
    numbers = as_array(name, given)
    if numbers.shape not in ((), (space.n,)):
        raise ValueError(
            f"{name} must be one number or one for each of {space.n} variables, not {numbers.shape}"
        )
    return np.broadcast_to(numbers, space.n).copy()
