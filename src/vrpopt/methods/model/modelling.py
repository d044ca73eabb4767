"""The two things that a descent can model: one value, or the outputs that a formula combines.

Outputs are far closer to linear than the value made from them, and the formula supplies most of its
curvature. So a descent on outputs opens with shorter moves, and trusts its first model further.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import pairwise

from vrpopt.core.protocol import Array, Task
from vrpopt.core.state import saved
from vrpopt.methods.model.archive import Scores
from vrpopt.methods.model.kriging.outputs import OutputKriging
from vrpopt.methods.model.kriging.reml import RemlSchedule
from vrpopt.methods.model.kriging.value import ValueKriging
from vrpopt.methods.model.kriging.window import Window
from vrpopt.methods.model.subproblem.composite import Composite
from vrpopt.methods.model.subproblem.plan import Surrogate, ValueSurrogate
from vrpopt.methods.model.subproblem.sensitivity import FormulaSensitivity

NEAR_POINTS = 2  # So many points for each variable show how much an output varies near the centre.


@saved
@dataclass
class ValueModelling:
    kriging: ValueKriging = field(default_factory=ValueKriging)
    schedule: RemlSchedule = field(default_factory=RemlSchedule)

    trend_surplus = 2  # Beside the gradient, the trend has the value and the mean curvature.
    points_per_variable = 6  # With fewer in the window, the terms above the second degree are hardly seen.
    first_move = 1.0  # A value shows its curvature only over a whole step.
    first_radius = 1.0
    max_growth = 8.0  # A step that went almost exactly as predicted earns this multiple of its length.
    # A metric that takes more of the Hessian's shape in one update chases the fit's errors.
    metric_rate = 0.1
    has_hidden_kinks = True  # These call for long geometry steps, and for narrowing the metric along a miss.

    def resize(self, factor: float) -> None:
        self.kriging.resize(factor)

    def fit(self, scores: Scores, row: int, window: Window, moves: Array, count: int) -> Surrogate:
        values, learn = scores.levels[:, 0], self.schedule.takes_turn(count, window.s.shape[1])
        return ValueSurrogate(self.kriging.fit(window, values, float(values[row]), count, learn))


@saved
@dataclass
class OutputModelling:
    """Constraints are outputs too, so a plain value with constraints is modelled here."""

    krigings: list[OutputKriging] = field(default_factory=list)
    schedule: RemlSchedule = field(default_factory=RemlSchedule)

    trend_surplus = 1
    points_per_variable = 4  # More points save no evaluations here.
    first_move = 0.15  # This is short enough to give a gradient, and long enough to rise above rounding.
    first_radius = 2.5
    max_growth = 3.0  # A linear output stays predictable right up to where it saturates.
    metric_rate = 0.1  # The formula's curvature says little about how far the outputs' models hold.
    has_hidden_kinks = False

    def resize(self, factor: float) -> None:
        for kriging in self.krigings:
            kriging.resize(factor)

    def fit(self, scores: Scores, row: int, window: Window, moves: Array, count: int) -> Surrogate:
        task, archive = scores.task, scores.archive
        level, rises = archive.outputs[row].copy(), archive.outputs[window.rows]
        rises -= level
        spreads = abs(rises[: 1 + NEAR_POINTS * window.s.shape[1]]).mean(axis=0)
        sensitivity = FormulaSensitivity(task, archive.points[row].copy(), level, spreads)
        weights, groups = sensitivity.weights(), _groups(task, len(level))
        self.krigings = self.krigings or [OutputKriging() for _ in groups]
        learn = self.schedule.takes_turn(count, window.s.shape[1])
        models = [
            kriging.fit(window, moves, rises[:, group], level[group], weights[group], learn)
            for kriging, group in zip(self.krigings, groups, strict=True)
        ]
        return Composite.of(models, moves, scores.levels[row].copy(), sensitivity)


def modelling_for(task: Task) -> ValueModelling | OutputModelling:
    return ValueModelling() if task.formula.is_plain and not task.equalities else OutputModelling()


def _groups(task: Task, count: int) -> list[slice]:
    """The constraints' own outputs get their own kernel, since sharing the objective's costs evaluations."""
    own = count - len(task.equalities) + task.formula.derived
    return [slice(*pair) for pair in pairwise(sorted({0, own, count}))]
