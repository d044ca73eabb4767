"""One number by which points are compared: the objective, plus the weighted violations of constraints."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vrpopt.methods.protocol import Array
from vrpopt.methods.state import saved


@saved
@dataclass(frozen=True)
class Merit:
    equalities: Array  # 1 for an equality and 0 for an inequality
    weights: Array | None = None  # unknown before the first fit
    ceilings: Array | None = None  # of the violations, from the first fit on

    def violations(self, constraints: Array) -> Array:
        return np.maximum(constraints, -constraints * self.equalities)

    def __call__(self, outputs: Array) -> float:
        if self.weights is None:
            return float(outputs[0])
        return float(outputs[0] + self.weights @ self.violations(outputs[1:]))

    def strays(self, outputs: Array) -> bool:
        return self.ceilings is not None and bool((self.violations(outputs[1:]) > self.ceilings).any())

    def prefers(self, outputs: Array, others: Array) -> bool:
        """Until there are weights, feasibility comes first. So it does above a ceiling."""
        if (stray := self.strays(outputs)) != self.strays(others):
            return not stray
        if self.weights is None and len(self.equalities):
            own, other = self.violations(outputs[1:]).sum(), self.violations(others[1:]).sum()
            if own != other:
                return bool(own < other)
        return self(outputs) < self(others)
