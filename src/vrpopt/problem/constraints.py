"""The constraints of a problem, in the user's units: linear rows, and values told with each evaluation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint
from scipy.sparse import issparse

from vrpopt.core.protocol import Array, LinearRows
from vrpopt.core.tolerance import ACTIVE_MARGIN, RELATIVE_TOLERANCE
from vrpopt.problem.arguments import as_array, as_count, as_positive
from vrpopt.problem.space import Space

# A tolerance above this share of a constraint's limit or size changes the problem.
_RIVALLING_SHARE = 0.1

# A row's sum is known to no better than this, relative to the size of its terms.
_ROW_ROUNDING = 16 * np.finfo(float).eps


@dataclass(frozen=True)
class KnownLimits:
    """The package's own callers can pass this as `ctol`: each evaluated constraint's limit, or else zero."""

    limits: tuple[float, ...]


@dataclass(frozen=True)
class Constraints:
    equalities: tuple[bool, ...]  # one for each evaluated constraint: c == 0 if true, else c <= 0
    linear: LinearRows | None
    ctol: float | None
    limits: tuple[float, ...]
    row_tolerances: Array

    @classmethod
    def of(
        cls, space: Space, equalities: tuple[bool, ...], linear: LinearRows | None, ctol: Any
    ) -> Constraints:
        """Without `ctol`, the size of a linear row is its change over a step in every variable."""
        limits = ctol.limits if isinstance(ctol, KnownLimits) else ()
        ctol = None if ctol is None or isinstance(ctol, KnownLimits) else as_positive("ctol", ctol)
        matrix = np.zeros((0, space.n)) if linear is None else linear.matrix
        sizes = abs(matrix[:, space.free]) @ space.scale
        return cls(
            equalities, linear, ctol, limits, RELATIVE_TOLERANCE * sizes if ctol is None else 0 * sizes + ctol
        )

    @classmethod
    def read(cls, space: Space, count: Any, equalities: Any, linear: Any, ctol: Any) -> Constraints:
        count = as_count("n_constraints", count, 0)
        indices = {as_count("an index in equalities", index, 0) for index in equalities}
        if indices and max(indices) >= count:
            raise ValueError(f"equalities has the index {max(indices)}, but n_constraints is {count}")
        kinds = tuple(index in indices for index in range(count))
        return cls.of(space, kinds, _read_rows(space, linear), ctol)

    def __bool__(self) -> bool:
        return bool(self.equalities) or self.linear is not None

    def read_values(self, given: Any) -> tuple[float, ...]:
        values = as_array("constraints", given).ravel() if given is not None else np.empty(0)
        if len(values) != len(self.equalities):
            raise ValueError(
                f"constraints has {len(values)} values, but n_constraints is {len(self.equalities)}"
            )
        return tuple(values.tolist())

    def violation(self, x: Array, values: Sequence[float]) -> float:
        """The largest violation of any constraint; zero if all hold."""
        evaluated = (abs(c) if equal else c for c, equal in zip(values, self.equalities, strict=True))
        return max(0.0, float(self.linear_violation(x)), *evaluated)

    def miss(self, x: Array, values: Sequence[float], tolerances: Sequence[float]) -> float:
        """The largest violation among the constraints that are not met; zero if all are."""
        violations = (abs(c) if equal else c for c, equal in zip(values, self.equalities, strict=True))
        missed = [c for c, tolerance in zip(violations, tolerances, strict=True) if c > tolerance]
        if self.linear is not None:
            missed += (excess := self.excess(x))[excess > self.row_tolerances].tolist()
        return max(missed, default=0.0)

    def linear_violation(self, x: Array) -> Array:
        """For one point, or for each row of `x`."""
        return self.excess(x).max(axis=-1, initial=0.0)

    def active(self, values: Sequence[float], margins: Array) -> list[int]:
        return [i for i, c in enumerate(values) if self.equalities[i] or c >= -margins[i]]

    def active_linear(self, x: Array) -> list[int]:
        return np.flatnonzero(self.excess(x) >= -ACTIVE_MARGIN * self.row_tolerances).tolist()

    def excess(self, x: Array) -> Array:
        """By how much each linear row is violated; negative where it has room."""
        if self.linear is None:
            return x[..., :0]
        matrix = self.linear.matrix
        sums, rounding = x @ matrix.T, _ROW_ROUNDING * (np.abs(x) @ np.abs(matrix.T))
        excess = np.maximum(self.linear.lower - sums, sums - self.linear.upper)
        return np.where(np.abs(excess) <= rounding, 0.0, excess)

    def scaled_rows(self, space: Space) -> LinearRows | None:
        """The rows that involve a free variable, in scaled coordinates."""
        if self.linear is None:
            return None
        pinned = space.start.copy()
        pinned[space.free] = 0
        offset = self.linear.matrix @ pinned
        matrix = self.linear.matrix[:, space.free] * space.scale
        kept = matrix.any(axis=1) & (np.isfinite(self.linear.lower) | np.isfinite(self.linear.upper))
        if not kept.any():
            return None
        return LinearRows(
            matrix[kept], (self.linear.lower - offset)[kept], (self.linear.upper - offset)[kept]
        )


def _read_rows(space: Space, given: Any) -> LinearRows | None:
    listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(constraint, LinearConstraint) for constraint in listed):
        raise TypeError("linear_constraints must be a scipy.optimize.LinearConstraint, or a list of them")
    if not listed:
        return None
    blocks = [each.A.toarray() if issparse(each.A) else each.A for each in listed]
    for block in blocks:
        if block.shape[1] != space.n or not np.isfinite(block).all():
            raise ValueError(
                f"a LinearConstraint needs a finite matrix with {space.n} columns, one a variable"
            )
    matrix = np.vstack(blocks).astype(float)
    lower = np.concatenate([each.lb for each in listed]).astype(float)
    upper = np.concatenate([each.ub for each in listed]).astype(float)
    check_sides("a LinearConstraint", lower, upper)
    for j in space.logs:
        index = int(space.free[j])
        if matrix[:, index].any():
            name = space.names[index] if space.names else index
            raise ValueError(
                f"a LinearConstraint involves x0[{name!r}], which has a log scale; "
                "make it an evaluated constraint, or give the variable a linear scale"
            )
    return LinearRows(matrix, lower, upper)


def rivalry(ctol: float | None, size: float, what: str) -> str | None:
    """A warning, if a tolerance that was given is about as large as `what`, which has this size."""
    if ctol is None or not 0 < _RIVALLING_SHARE * abs(size) <= ctol:
        return None
    return (
        f"ctol = {ctol:g} rivals {what}, {size:.3g}, so a point that misses the constraint by far counts as "
        "feasible. Leave ctol out, and the tolerance follows each constraint's own size."
    )


def check_sides(name: str, lower: Array, upper: Array) -> None:
    if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        raise ValueError(f"{name} has limits that no value can meet: lb={lower}, ub={upper}")
