"""One number by which points are compared: the objective, plus the weighted violations of constraints."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.subproblem.step import SOLVER_ERROR

# These numbers are for a value and constraints that each vary by 1 over the trust region.
ELASTIC_PRICE = 100.0  # At this price of a violation, a step puts feasibility first wherever it can.
LEAST_WEIGHT = 0.1  # A constraint that is not active now still needs a weight, in case a step violates it.
WEIGHT_MARGIN = 2.0  # A weight must exceed its multiplier for the merit's minimum to be feasible.
# The weights are only locally right. Where a constraint steepens they fall, and the search could run off
# after the objective. So no violation may exceed this many times the constraint's size in the first fit.
CEILING = 10.0
SERIOUS_VIOLATION = 1e-3  # For the same reason, a weight does not fall above this share of the ceiling.


def least_weights(multipliers: Array) -> Array:
    return np.maximum(WEIGHT_MARGIN * abs(multipliers), LEAST_WEIGHT)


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

    def gain(self, before: Array, after: Array) -> float:
        """Subtracts first, so that a huge violation that stays costs no precision."""
        if self.weights is None:
            return float(before[0] - after[0])
        return float(
            before[0] - after[0] + self.weights @ (self.violations(before[1:]) - self.violations(after[1:]))
        )

    def reweighted(self, multipliers: Array, scales: Array, before: Array, after: Array) -> Merit:
        """With weights under which a step gains. They fall slowly, as in Powell's SQP method.

        `scales` says by how much the value and each constraint vary over the trust region.
        """
        units = scales[0] / scales[1:]
        weights = least_weights(multipliers / units)
        violations = self.violations(before[1:])
        if self.weights is not None and self.ceilings is not None:
            old, serious = self.weights / units, violations > SERIOUS_VIOLATION * self.ceilings
            weights = np.maximum(weights, np.where(serious, old, (weights + old) / 2))
        relief = (violations - self.violations(after[1:])) / scales[1:]
        if relief.sum() > SOLVER_ERROR:
            shortfall = WEIGHT_MARGIN * (after[0] - before[0]) / scales[0] - weights @ relief
            weights = weights + min(max(shortfall, 0) / relief.sum(), ELASTIC_PRICE)
        ceilings = CEILING * (abs(before[1:]) + scales[1:]) if self.ceilings is None else self.ceilings
        return Merit(self.equalities, weights * units, ceilings)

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
