"""Which changes from the best point mean anything, given the noise and the rounding of its evaluations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vrpopt.core.events import Told
from vrpopt.core.noise import VALUE_ROUNDING, VISIBLE
from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.problem.definition import Problem

REFUTED_NOISE = 0.03  # Where near-replicates scatter by less than this share of a fit's noise, it was misfit.


@saved
@dataclass
class NoiseLevel:
    """Levels are the value and then the constraints. At an infeasible point, the violation is what counts."""

    problem: Problem
    feasible: bool
    tolerances: list[float]
    samples: list[Array]  # These are the levels at the best point and at its near-replicates.
    fitted_noise: float
    quantum: float  # The values are rounded to this.

    @property
    def level(self) -> Array:
        """The best point's own levels are partly luck."""
        return np.mean(self.samples, axis=0)

    def visible(self) -> Array:
        """The least change of each level that means anything."""
        deviations = np.array(self.samples) - np.mean(self.samples, axis=0)
        # No square overflows.
        noises = np.hypot.reduce(abs(deviations), axis=0) / max(len(deviations) - 1, 1) ** 0.5
        if noises[0] >= REFUTED_NOISE * self.fitted_noise:
            noises[0] = max(noises[0], self.fitted_noise)
        visible = np.maximum(VISIBLE * noises, VALUE_ROUNDING * abs(self.samples[0]))
        visible[0] = max(visible[0], self._resolution)
        return visible

    def shows_noise(self) -> bool:
        """Whether the near-replicates differ in value by more than rounding, and by enough to matter."""
        return bool(np.ptp([levels[0] for levels in self.samples]) > self._resolution)

    def changes(self, levels: Array) -> tuple[float, float, bool]:
        """The change in what counts, the least visible one, and whether a constraint visibly suffered."""
        visible = self.visible()
        worsening = self._violations(levels) - self._violations(self.samples[0])
        if not self.feasible:
            return float(worsening.sum()), float(visible[1:].sum()), False
        return float(levels[0] - self.level[0]), float(visible[0]), bool((worsening > visible[1:]).any())

    def is_gain(self, levels: Array) -> bool:
        """Using up more of a constraint's tolerance is none."""
        change, visible, _ = self.changes(levels)
        no_worse = (self._violations(levels) <= self._violations(self.samples[0])).all()
        below_best = levels[0] < self.samples[0][0]
        return bool(change < -visible and (not self.feasible or (no_worse and below_best)))

    def is_feasible(self, told: Told) -> bool:
        return not (told.failed or self.problem.rank(told, self.tolerances)[1])

    @property
    def _resolution(self) -> float:
        """No smaller change in the value counts, even without noise."""
        return max(VALUE_ROUNDING * abs(self.samples[0][0]), 1.5 * self.quantum, self.problem.ftol or 0.0)

    def _violations(self, levels: Array) -> Array:
        return np.maximum(levels[1:], -levels[1:] * np.array(self.problem.constraints.equalities))
