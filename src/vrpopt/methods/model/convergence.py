"""Decides when a descent has nothing more to gain."""

from __future__ import annotations

from dataclasses import dataclass

from vrpopt.core.protocol import Array, Task, Verdict
from vrpopt.core.state import saved
from vrpopt.methods.model.metric import Metric
from vrpopt.methods.model.numerics import EPSILON, largest, length
from vrpopt.methods.model.radius import RADIUS_NOISE_MARGIN
from vrpopt.methods.model.subproblem.plan import Plan
from vrpopt.methods.model.subproblem.step import ON_BALL

XTOL = 1e-8  # At about this many first steps, the values of a smooth function stop telling points apart.
LAST_BITS = 16 * EPSILON  # No smaller relative change in a value or a point counts as progress.
ROUNDING_MARGIN = 100  # A fit can overstate rounding by this factor.

PATIENCE_SHARE = 0.2  # Stopping costs at most this share of the evaluations up to the last progress.
# Where the model does not confirm the end, the descent also gets this many evaluations for each variable.
PATIENCE_PER_VARIABLE = 4
PATIENCE_ROUNDS = 8  # Many workers get at least this many rounds, since a round has only a few steps.
HIDDEN_SHARE = 0.1  # A gain of this share of the noise would take a hundred evaluations to confirm.
EXIT_PATIENCE = 2  # After so many evaluations without progress, the limits that hold the centre are tested.


@dataclass(frozen=True)
class Ending:
    verdict: Verdict
    sure: bool  # No second descent need confirm it, as it must where patience has run out.


@saved
@dataclass
class ConvergenceTest:
    """Goes by the last point that was clearly better than all before it, and by what has happened since."""

    row: int
    point: Array
    levels: Array
    count: int
    exits_tried: int = 0

    def note(self, task: Task, plan: Plan, row: int, point: Array, levels: Array, count: int) -> None:
        gain = plan.merit(self.levels) - plan.merit(levels)
        if gain > max(plan.noise, _ftol(task, plan)) and largest(point - self.point) > _xtol(task, point):
            self.row, self.point, self.levels, self.count, self.exits_tried = row, point, levels, count, 0

    def untried_exits(self, plan: Plan, count: int) -> Array:
        """Points on a limit say nothing of the gradient across it, so a stalled search tries leaving each."""
        if count - self.count < EXIT_PATIENCE or plan.edge is not None or not len(plan.limits.normals):
            return plan.limits.normals[:0]
        return plan.limits.exits(0 * self.point)[self.exits_tried :]

    def is_out_of_patience(self, count: int, most_pending: int) -> bool:
        patience = PATIENCE_PER_VARIABLE * (len(self.point) + 3) + PATIENCE_SHARE * self.count
        return count - self.count >= max(patience, PATIENCE_ROUNDS * most_pending)

    def is_at_noise_floor(self, plan: Plan, count: int) -> bool:
        """For noise that is known to be no kink: whether all that the model can miss is lost in it."""
        settled = count - self.count >= len(self.point) + 2 and not len(self.untried_exits(plan, count))
        if not (settled and plan.is_feasible and plan.edge is None and length(plan.step.s) < ON_BALL):
            return False
        return plan.reduction * (1 + plan.uncertainty.size) <= HIDDEN_SHARE * plan.noise

    def ending(
        self, task: Task, plan: Plan, metric: Metric, count: int, most_pending: int, false_noise: bool
    ) -> Ending | None:
        idle, n = count - self.count, len(self.point)
        exact = not plan.noise  # A quadratic that fits to rounding needs no further witnesses.
        if idle < 2 or (not exact and idle < min(n + 2, PATIENCE_SHARE * self.count)):
            return None
        if len(self.untried_exits(plan, count)):
            return None
        reduction, distance = plan.reduction, length(metric.axes @ plan.step.s)
        xtol, ftol = _xtol(task, self.point), _ftol(task, plan)
        feasible = plan.is_feasible
        # No multiple of a step of zero can stand for the error of the gradient.
        telling = distance > 0 or plan.uncertainty.size <= 1
        if feasible and telling and length(plan.step.s) < ON_BALL and plan.edge is None:
            # The error of the gradient could hide more than the step shows.
            if distance * (1 + plan.uncertainty.size) ** 0.5 <= xtol:
                return Ending(Verdict.X_TOLERANCE, sure=True)
            if reduction * (1 + plan.uncertainty.size) <= ftol:
                return Ending(Verdict.F_TOLERANCE, sure=True)
        if not self.is_out_of_patience(count, most_pending):
            return None
        if feasible and reduction <= ftol:
            return Ending(Verdict.F_TOLERANCE, sure=False)
        if feasible and distance <= xtol:
            return Ending(Verdict.X_TOLERANCE, sure=False)
        hidden = plan.lagrangian.noisy and not false_noise and reduction <= RADIUS_NOISE_MARGIN * plan.noise
        return Ending(Verdict.NOISE_FLOOR if hidden else Verdict.STALLED, sure=False)


def is_rounding(plan: Plan, metric: Metric) -> bool:
    """Rounding in the last digits of the value, or of the point, is not worth calling noise."""
    noise = plan.noise_share * plan.surrogate.noises[0]
    in_value = noise <= ROUNDING_MARGIN * LAST_BITS * abs(plan.levels[0])
    return bool(in_value or plan.blur * metric.reach <= ROUNDING_MARGIN * XTOL)


def _xtol(task: Task, point: Array) -> float:
    return max(XTOL if task.xtol is None else task.xtol, LAST_BITS * largest(point))


def _ftol(task: Task, plan: Plan) -> float:
    return max(task.ftol or 0.0, LAST_BITS * abs(float(plan.levels[0])))
