"""The noise level at the best point, which every stage reads: which changes from there mean anything."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vrpopt.core.events import Told
from vrpopt.core.noise import VALUE_ROUNDING, VISIBLE, last_digit
from vrpopt.core.protocol import Array, Estimate
from vrpopt.core.state import saved
from vrpopt.problem.definition import Problem
from vrpopt.record import Record
from vrpopt.stages.moves import levels_of
from vrpopt.stages.tolerance import NEGLIGIBLE_SHARE, negligible_gain

# A few near-replicates can underrate the noise by this factor. A fit that sees more has taken misfit for it.
MAX_UNDERRATING = 3.0


@saved
@dataclass
class NoiseLevel:
    """It begins as what the method's fit and the printed digits say, and near-replicates then measure it.

    Levels are the value and then the constraints. At an infeasible point, the violation is what counts.
    """

    problem: Problem
    feasible: bool
    tolerances: list[float]
    samples: list[Array]  # These are the levels at the best point and at its near-replicates,
    nodes: list[float]  # which lie at these places on one line.
    fitted_noise: float
    rounding: float  # The value is rounded to this.
    negligible: float  # No smaller gain counts, even without noise.
    gained: float
    in_outputs: float  # This is the length of the noise in the vector of outputs.

    @classmethod
    def at_best(cls, problem: Problem, record: Record, estimate: Estimate) -> NoiseLevel:
        levels, space = levels_of(problem, record.best_told), problem.space
        values = np.array([problem.sign * told.fun for told in record.told if not told.failed])
        # On a grid, round values are more likely exact.
        digit = last_digit(values, levels[0]) if len(space.grids) < len(space.free) else 0.0
        rounding = max(VALUE_ROUNDING * abs(levels[0]), 1.5 * digit)
        known = estimate.noise or 0.0, rounding, negligible_gain(problem, record), record.gained
        in_outputs = estimate.output_noise
        if in_outputs and problem.likelihood and record.best_told.outputs is not None:
            in_outputs *= problem.likelihood.weights(problem.modelled(record.best_told)).max()
        return cls(problem, record.feasible, record.tolerances, [levels], [0.0], *known, in_outputs)

    def add(self, node: float, levels: Array) -> None:
        self.nodes.append(node)
        self.samples.append(levels)

    @property
    def level(self) -> Array:
        """The best point's own levels are partly luck."""
        return self._line()[0]

    @property
    def deviations(self) -> Array:
        """The standard deviation of each level in one evaluation."""
        deviations = self._line()[1]
        deviations[0] = self.given(deviations[0]) if len(self.samples) > 1 else self.fitted_noise
        return deviations

    def given(self, scatter: float) -> float:
        """The standard deviation of the value, once a line of points has shown this scatter."""
        return max(scatter, min(self.fitted_noise, MAX_UNDERRATING * scatter))

    @property
    def resolution(self) -> float:
        """No smaller change in the value counts, even without noise."""
        return max(self.rounding, self.negligible)

    def visible(self) -> Array:
        """The least change of each level that means anything."""
        visible = np.maximum(VISIBLE * self.deviations, VALUE_ROUNDING * abs(self.samples[0]))
        visible[0] = max(visible[0], self.resolution)
        return visible

    def shows_noise(self) -> bool:
        """Whether the near-replicates scatter by more than rounding, and by enough to matter."""
        return bool(VISIBLE * self._line()[1][0] > self.resolution)

    @property
    def is_inexact(self) -> bool:
        """Whether the value is noisy or has lost digits, by more than arithmetic explains."""
        noise = self._line()[1][0] if len(self.samples) > 2 else 0.0
        return bool(max(self.rounding, noise) > NEGLIGIBLE_SHARE * max(abs(self.samples[0][0]), self.gained))

    def changes(self, levels: Array) -> tuple[float, float, bool]:
        """The change in what counts, the least visible one, and whether a constraint visibly suffered."""
        visible = self.visible()
        worsening = self.worsening(levels)
        if not self.feasible:
            return float(worsening.sum()), float(visible[1:].sum()), False
        return float(levels[0] - self.level[0]), float(visible[0]), bool((worsening > visible[1:]).any())

    def worsening(self, levels: Array) -> Array:
        """The rise in each constraint's violation."""
        return self._violations(levels) - self._violations(self.samples[0])

    def is_gain(self, levels: Array) -> bool:
        """Using up more of a constraint's tolerance is none."""
        change, visible, _ = self.changes(levels)
        no_worse, below_best = (self.worsening(levels) <= 0).all(), levels[0] < self.samples[0][0]
        return bool(change < -visible and (not self.feasible or (no_worse and below_best)))

    def is_feasible(self, told: Told) -> bool:
        return not (told.failed or self.problem.rank(told, self.tolerances)[1])

    def _line(self) -> tuple[Array, Array]:
        """The levels at the best point by a fit, and the scatter about it. A slope is no noise."""
        changes, count = np.array(self.samples) - self.samples[0], len(self.samples)
        powers = np.vander(self.nodes, 2 if count > 3 else 1, increasing=True)
        coefficients = np.linalg.pinv(powers) @ changes
        misfits = np.hypot.reduce(abs(changes - powers @ coefficients), axis=0)  # No square overflows.
        return self.samples[0] + coefficients[0], misfits / max(count - len(coefficients), 1) ** 0.5

    def _violations(self, levels: Array) -> Array:
        return np.maximum(levels[1:], -levels[1:] * np.array(self.problem.constraints.equalities))
