"""One number by which points are compared: the objective, plus the weighted violations of constraints."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vrpopt.methods.protocol import Array
from vrpopt.methods.state import saved


@saved
@dataclass(frozen=True)
class Merit:
    equalities: Array  # An equality has 1, and an inequality 0.
    weights: Array | None = None  # They are unknown before the first fit.
    ceilings: Array | None = None  # From the first fit on, no violation may exceed these.

    def violations(self, constraints: Array) -> Array:
        return np.maximum(constraints, -constraints * self.equalities)

    def __call__(self, levels: Array) -> float:
        if self.weights is None:
            return float(levels[0])
        return float(levels[0] + self.weights @ self.violations(levels[1:]))

    def strays(self, levels: Array) -> bool:
        return self.ceilings is not None and bool((self.violations(levels[1:]) > self.ceilings).any())

    def prefers(self, levels: Array, others: Array) -> bool:
        """Until there are weights, feasibility comes first. So it does above a ceiling."""
        if (stray := self.strays(levels)) != self.strays(others):
            return not stray
        if self.weights is None and len(self.equalities):
            own, other = self.violations(levels[1:]).sum(), self.violations(others[1:]).sum()
            if own != other:
                return bool(own < other)
        return self(levels) < self(others)
