"""Up to which violation an evaluated constraint counts as met. The run and the methods share this rule."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from vrpopt.core.state import saved

RELATIVE_TOLERANCE = 1e-6  # This share of a constraint's size is about what a simulator prints.
# The best point tends to use up its tolerance. So from a size of 1 the tolerance stays at 1e-6, which other
# optimizers have led users to expect, until this smaller share of the size is more.
LARGE_TOLERANCE = 1e-8
ACTIVE_MARGIN = 100  # A search ends near an active limit and not on it, within so many relative tolerances.
# A start far from the limit overstates the size. So only this share of it counts, until the constraint has
# been further than that on both sides of its limit.
UNCONFIRMED_SHARE = 1e-3


@saved
class ConstraintTolerance:
    """`ctol` if that is given. Otherwise a share of each constraint's size, which never falls.

    The size is its entry in `limits`, unless that is absent or zero. Then it is at most the largest of its
    first n + 2 values that are not zero, by when a search has moved every variable. That is rounded down to
    a power of ten, so that it seldom changes.
    """

    def __init__(
        self, n: int, equalities: Sequence[bool], ctol: float | None, limits: Sequence[float] = ()
    ) -> None:
        count = len(equalities)
        self.ctol, self.is_equality = ctol, np.array(equalities, dtype=bool)
        self.values_wanted = np.full(count, n + 2)
        self.first_sizes, self.highest, self.lowest = np.zeros(count), np.zeros(count), np.zeros(count)
        self.limits = np.abs(limits) if len(limits) else np.zeros(count)
        self.sizes = self.limits
        self.each = np.full(count, ctol) if ctol else _tolerances(self.sizes)

    def note(self, constraints: Sequence[float] | NDArray[np.float64]) -> bool:
        """Takes the constraints of an evaluation that succeeded. Returns whether a tolerance has changed."""
        values = np.asarray(constraints)
        counted = (self.values_wanted > 0) & (values != 0)
        if not (counted | (values > self.highest) | (values < self.lowest)).any():
            return False
        self.values_wanted = self.values_wanted - counted
        self.first_sizes = np.maximum(self.first_sizes, abs(values) * counted)
        self.highest, self.lowest = np.maximum(self.highest, values), np.minimum(self.lowest, values)
        if self.ctol is not None:
            return False
        sizes = np.clip(
            np.minimum(self.highest, -self.lowest), UNCONFIRMED_SHARE * self.first_sizes, self.first_sizes
        )
        with np.errstate(divide="ignore", under="ignore"):
            self.sizes = np.where(self.limits, self.limits, 10.0 ** np.floor(np.log10(sizes)))
        before, self.each = self.each, _tolerances(self.sizes)
        return bool((before != self.each).any())

    @property
    def active_margins(self) -> NDArray[np.float64]:
        return ACTIVE_MARGIN * (self.each if self.ctol else RELATIVE_TOLERANCE * self.sizes)

    def admits(self, constraints: NDArray[np.float64]) -> bool:
        return bool((np.where(self.is_equality, abs(constraints), constraints) <= self.each).all())


def _tolerances(sizes: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.maximum(RELATIVE_TOLERANCE * np.minimum(sizes, 1), LARGE_TOLERANCE * sizes)
