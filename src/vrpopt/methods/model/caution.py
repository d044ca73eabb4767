"""How a descent answers failures: how safe its steps must be, and when one leaps beyond them."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.failures import Hypothesis
from vrpopt.methods.model.metric import Metric
from vrpopt.methods.model.numerics import length
from vrpopt.methods.model.opening import random_direction
from vrpopt.methods.model.subproblem.hidden_constraint import HiddenConstraint
from vrpopt.methods.model.subproblem.plan import Plan
from vrpopt.methods.model.subproblem.plane import Plane
from vrpopt.methods.model.subproblem.step import Limits

# Failures are modelled while their running share exceeds the limit. It takes two in close succession to get
# there, so the few that strike by chance hold no step back.
SHARE_RATE, WARY_SHARE = 0.15, 0.2
# A sign says less than a value, so the model of failures gets this many windows, up to the second number.
MEMORY, MAX_POINTS = 2, 200
# A step may be a little likelier to fail than not, since a bolder one gains more when it succeeds. Each
# failure in a row asks for more of a margin. Both numbers are in standard deviations.
USUAL_MARGIN, MARGIN_PER_FAILURE = -0.6, 0.2
MAX_STREAK_FOR_PLANE = 6  # Half of the steps along a true plane succeed, so a longer streak refutes it.
MAX_STREAK_FOR_LEAP = 2  # After more failures in a row, a success comes first.
LEAP_LENGTHS = (0.3, 3.0)  # A leap goes between these multiples of the longest move that has gained.
LEAP_SCATTER = 0.3  # It strays by this share of its length, so that no two meet the same patch.


def memory(window: int) -> int:
    """How many of the latest evaluations the model of failures gets."""
    return min(MEMORY * window, max(MAX_POINTS, window))


@saved
@dataclass
class Caution:
    hypothesis: Hypothesis = field(default_factory=Hypothesis)
    share: float = 0.0  # This is the running share of failures.
    streak: int = 0  # So many evaluations in a row have failed.
    failures: int = 0  # So many have since the last leap.
    leaps: int = 0
    stride: float = 0.0  # This is the longest move that has gained.

    @property
    def is_wary(self) -> bool:
        return self.share > WARY_SHARE

    def note(self, failed: bool) -> None:
        self.share += (failed - self.share) * SHARE_RATE
        self.streak, self.failures = self.streak + 1 if failed else 0, self.failures + failed

    def note_gain(self, move: Array) -> None:
        self.stride = max(self.stride, length(move))

    def constraint(self, steps: Array, failed: NDArray[np.bool_], limits: Limits) -> Plane | HiddenConstraint:
        """From evaluations at these steps from the centre, which is not among them."""
        if self.streak <= MAX_STREAK_FOR_PLANE and (plane := Plane.between(steps, failed)):
            return plane
        least = USUAL_MARGIN + MARGIN_PER_FAILURE * self.streak
        hidden = HiddenConstraint.around(steps, failed, limits, least, self.hypothesis)
        self.hypothesis = hidden.model.hypothesis
        return hidden

    def leap(self, plan: Plan, metric: Metric, rng: np.random.Generator) -> Array | None:
        """A long step that ignores the failures, if one is due.

        From close by, the rim of a patch looks like an edge. At a true edge leaps are wasted, so each waits
        for one more failure than the last.
        """
        if plan.edge is None or self.failures <= self.leaps + 1 or self.streak > MAX_STREAK_FOR_LEAP:
            return None
        self.leaps, self.failures = self.leaps + 1, 0
        distance = max(self.stride, metric.reach) * np.exp(rng.uniform(*np.log(LEAP_LENGTHS)))
        s = plan.limits.step(plan.lagrangian.gradient, plan.lagrangian.hessian, distance / metric.reach).s
        return plan.limits.nearest(s + LEAP_SCATTER * length(s) * random_direction(len(s), rng))
