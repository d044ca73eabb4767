"""A normal prior on some of the variables. A log variable's is on its logarithm, in decades."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vrpopt.core.protocol import Array, ScaledPrior
from vrpopt.core.roots import BlockRoot, Root
from vrpopt.problem.arguments import as_array
from vrpopt.problem.correlations import describe_root, read_covariance, read_ensemble, read_root, rebuild_root
from vrpopt.problem.labels import as_named
from vrpopt.problem.space import Space


@dataclass(frozen=True, eq=False)
class Prior:
    """
    Attributes:
        indices: The free variables that have a prior.
        is_log: Which of these are on a log scale.
        mean: Theirs, as a common logarithm on a log scale.
        deviations: Their standard deviations.
        root: That of their correlations.
    """

    indices: NDArray[np.intp]
    is_log: NDArray[np.bool_]
    mean: Array
    deviations: Array
    root: Root

    @classmethod
    def read(cls, given: Any, space: Space) -> Prior | None:
        """From the argument `prior`, and the variables' own priors."""
        own = {i: variable.prior for i, variable in enumerate(space.variables) if variable.prior}
        mean, spread, root = _read((0, math.inf) if given is None else given, space)
        for i, pair in own.items():
            if math.isfinite(spread[i]):
                raise ValueError(f"{space.label(i)} has a prior of its own, and another from prior=")
            mean[i], spread[i] = pair
        indices = space.free[np.isfinite(spread[space.free])]
        is_log, mean = _log_marks(space, indices), mean[indices]
        for i in indices[~np.isfinite(mean) | (is_log & (mean <= 0))][:1].tolist():
            wanted = "positive, in the variable's own units" if space.variables[i].log else "a finite number"
            raise ValueError(f"the prior's mean of {space.label(i)} must be {wanted}")
        mean[is_log] = np.log10(mean[is_log])
        return cls(indices, is_log, mean, spread[indices], root) if len(indices) else None

    def describe(self) -> dict[str, Any]:
        """As JSON."""
        return {
            "variables": self.indices.tolist(),
            "mean": self.mean.tolist(),
            "deviations": self.deviations.tolist(),
            "root": describe_root(self.root),
        }

    @classmethod
    def rebuild(cls, stored: dict[str, Any] | None, space: Space) -> Prior | None:
        if stored is None:
            return None
        indices, mean, deviations = (np.array(stored[part]) for part in ("variables", "mean", "deviations"))
        return cls(indices, _log_marks(space, indices), mean, deviations, rebuild_root(stored["root"]))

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
        return self.root.solve(offsets / self.deviations)

    def scaled(self, space: Space) -> ScaledPrior:
        places = np.searchsorted(space.free, self.indices)
        slopes = np.where(self.is_log, math.log(10), 1) / space.scale[places]
        return ScaledPrior(places, self.mean * slopes, self.deviations * slopes, self.root)


def _log_marks(space: Space, indices: NDArray[np.intp]) -> NDArray[np.bool_]:
    return np.array([space.variables[i].log for i in indices.tolist()], dtype=bool)


def _read(given: Any, space: Space) -> tuple[Array, Array, Root]:
    """For each variable a mean and a standard deviation, which is infinite for none."""
    keys = set(given) if isinstance(given, Mapping) else set()
    if keys - {"mean"} == {"ensemble"}:
        mean, deviations, root = read_ensemble(given["ensemble"], space)
        mean = given.get("mean", mean)
    elif keys == {"mean", "root"}:
        mean, (deviations, root) = given["mean"], read_root(given["root"], space)
    elif not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(
            'prior must be a pair (mean, spread), {"ensemble": draws} or {"mean": ..., "root": ...}'
        )
    elif np.ndim(given[1]) == 2:
        mean, (deviations, root) = given[0], read_covariance(given[1], space)
    else:
        return *_read_independent(given, space), BlockRoot()
    spread = np.full(space.n, math.inf)
    spread[space.free] = deviations
    return _for_each("the prior's mean", mean, space, math.nan), spread, root


def _read_independent(given: Any, space: Space) -> tuple[Array, Array]:
    mean = _for_each("the prior's mean", given[0], space, math.nan)
    spread = _for_each("the prior's spread", given[1], space, math.inf)
    if isinstance(given[0], Mapping) and not isinstance(given[1], Mapping):
        spread[np.isnan(mean)] = math.inf
    for i in np.flatnonzero(~(spread > 0))[:1].tolist():
        raise ValueError(f"the prior's spread of {space.label(i)} must be positive, or inf for no prior")
    return mean, spread


def _for_each(name: str, given: Any, space: Space, absent: float) -> Array:
    if isinstance(given := as_named(given, space.labels), Mapping):
        labels = set(space.labels or ())
        if unknown := [key for key in given if key not in labels]:
            raise ValueError(f"{name} names variables that x0 does not: {unknown}")
        given = [given.get(label, absent) for label in space.labels or ()]
    numbers = as_array(name, given)
    if numbers.shape not in ((), (space.n,)):
        raise ValueError(
            f"{name} must be one number or one for each of {space.n} variables, not {numbers.shape}"
        )
    return np.broadcast_to(numbers, space.n).copy()
