"""One run to a local minimum: fit, take a trust-region step or a geometry step, and update the metric."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from vrpopt.core.protocol import Array, Task, Verdict
from vrpopt.core.state import saved
from vrpopt.methods.model import radius as radii
from vrpopt.methods.model.archive import Archive, Scores
from vrpopt.methods.model.caution import Caution, memory
from vrpopt.methods.model.convergence import ConvergenceTest, Ending, is_rounding
from vrpopt.methods.model.kriging.window import Samples, Window, noisy_window_size, window_size
from vrpopt.methods.model.metric import Metric
from vrpopt.methods.model.modelling import OutputModelling, ValueModelling, modelling_for
from vrpopt.methods.model.noise_test import MAX_EXPLAINED_CHANGE, REPLICATE_DISTANCE, NoiseTest
from vrpopt.methods.model.numerics import MAX_RATIO, TINY, length, require_finite, row_squares
from vrpopt.methods.model.opening import downhill_move, opening_move, random_direction
from vrpopt.methods.model.radius import TrustRadius
from vrpopt.methods.model.subproblem.feasible_set import ROUNDING, FeasibleSet
from vrpopt.methods.model.subproblem.hidden_constraint import HiddenConstraint
from vrpopt.methods.model.subproblem.merit import Merit
from vrpopt.methods.model.subproblem.plan import Plan
from vrpopt.methods.model.subproblem.plane import Plane
from vrpopt.methods.model.subproblem.step import Limits
from vrpopt.methods.model.trial import Forecast, Trial

SAME_STEP = 0.5  # A step this close to a pending one, relative to its length, would tell nothing new.
CROWDED_GEOMETRY_SHARE = 0.5  # With workers to spare, geometry steps can afford to be this much shorter.
SPARE_SPREAD = 0.7  # This spread in the logarithm sends spare workers from half to twice the step's length.
# Among failures a geometry step has so many more directions to choose from. It takes the first that has this
# much room, in standard deviations, or else the safest.
OTHER_DIRECTIONS, AMPLE_ROOM = 3, 0.5
MAX_METRIC_BATCH = 8  # One fit counts for at most this many updates of the metric, since its errors repeat.
REACH_LIMITS = (TINY**0.5, MAX_RATIO)  # These keep the squares of lengths within floating point.


@saved
@dataclass
class Descent:
    """It minimizes the formula of its `scores` over `feasible`, which has its basis and its fixed values.

    Its own points are in the coordinates of that set. Those that it takes and gives are the task's.
    """

    scores: Scores
    rng: np.random.Generator
    feasible: FeasibleSet
    modelling: ValueModelling | OutputModelling
    window: int
    noisy_window: int
    samples: Samples
    metric: Metric
    centre: Array
    merit: Merit
    row: int = -1  # This is the centre's row in the archive, once an evaluation has succeeded.
    levels: Array | None = None  # These are the value and the constraints there.
    radius: TrustRadius = field(default_factory=TrustRadius)
    noise_test: NoiseTest = field(default_factory=NoiseTest)
    caution: Caution = field(default_factory=Caution)
    plan: Plan | None = None
    convergence: ConvergenceTest | None = None
    pending: list[Trial] = field(default_factory=list)
    most_pending: int = 0  # So many points have been pending beside a new one.
    missed_move: Array | None = None  # An unsuccessful step waits here until the metric has followed.
    wild_move: tuple[Array, float] | None = None  # So does a move with wild outputs, and its shortening.
    openings: int = 0  # So many opening points have been asked, the start included.
    count_at_fit: int = 0
    thresholds: Array | None = None  # The latest window took levels above these for penalties.
    at_cliff: bool = False  # It has seen only a plateau, and failures or penalties beyond that.

    @classmethod
    def begin(
        cls,
        scores: Scores,
        rng: np.random.Generator,
        window: int | None,
        feasible: FeasibleSet,
        start: Array,
        metric: Metric,
    ) -> Self:
        modelling = modelling_for(task := scores.task)
        size = window_size(feasible.size, modelling.points_per_variable, window)
        sizes, samples = (size, noisy_window_size(size, window)), Samples.empty(feasible.size, size)
        merit = Merit(np.array(task.equalities, dtype=float))
        centre = feasible.nearest(feasible.reduce(start))
        return cls(scores, rng, feasible, modelling, *sizes, samples, metric, centre, merit)

    @property
    def task(self) -> Task:
        return self.scores.task

    @property
    def archive(self) -> Archive:
        return self.scores.archive

    @property
    def finest(self) -> Descent:
        """The descent that gets closest to the minimum, if another does that work for this one."""
        return self

    def branch(self, row: int, feasible: FeasibleSet, metric: Metric, window: int | None = None) -> Descent:
        """A new descent that knows only this evaluation. Stepped variables keep their values in it."""
        start = self.archive.points[row]
        descent = Descent.begin(self.scores, self.rng, window, feasible, start, metric)
        descent.observe(None, row)
        return descent

    def propose(self, id: int) -> Array:
        try:
            if (x := self._priority_point(id)) is not None:
                return x
            trial = self._choose(id)
            require_finite(trial.point)
        except (np.linalg.LinAlgError, ZeroDivisionError, OverflowError):
            self._recover()
            trial = Trial(id, self._place(random_direction(self.feasible.size, self.rng)), self.centre)
        self.most_pending = max(self.most_pending, len(self.pending))
        self.pending.append(trial)
        return trial.point

    def observe(self, id: int | None, row: int) -> None:
        """Takes an evaluation from the archive. The id is None for one that this descent did not ask for."""
        x, levels = self.archive.points[row], self.scores.levels[row]
        failed = math.isnan(levels[0]) or (self.thresholds is not None and (levels > self.thresholds).any())
        if id is not None and id == self.noise_test.id:
            self.noise_test.observe(math.nan if failed else float(levels[0]))
        trial = self.abandon(id)
        if trial is None and not self.feasible.spans(x):
            return
        w = self.feasible.reduce(x)
        self.samples.add(w, row, self.centre)
        if trial is not None:
            self.caution.note(failed)
        if trial is not None and self.plan is not None and not failed:
            s = self.metric.inverse @ (move := w - self.plan.centre)
            surprise = self.plan.surrogate.surprise(s, self.archive.outputs[row])
            factor = radii.shortening(surprise, length(s))
            self.wild_move = (move, factor) if factor < 1 else self.wild_move
        if trial is not None and trial.forecast is not None:
            if failed:
                self.radius.after_failed_step(len(w), modelled=self.caution.is_wary)
            else:
                self._judge(trial.forecast, trial.base, w, levels)
        elif trial is not None and failed and not trial.is_leap:
            self.radius.after_failed_geometry_step(
                opening=self.plan is None, any_success=self.levels is not None
            )
        if not failed and self._improves(levels) and (trial is not None or self._allows(x, w)):
            if trial is not None:
                self.caution.note_gain(w - trial.base)
                if trial.is_leap:
                    self.radius.after_leap(length(self.metric.inverse @ (w - trial.base)))
            self.move_centre(row, w)
        if self.plan is not None and self.levels is not None:
            centre = self.row, self.centre, self.levels, self.samples.count
            if self.convergence is None:
                self.convergence = ConvergenceTest(*centre)
            self.convergence.note(self.task, self.plan, *centre)

    def abandon(self, id: int | None) -> Trial | None:
        if id == self.noise_test.id:
            self.noise_test.id = None
        for index, trial in enumerate(self.pending):
            if trial.id == id:
                return self.pending.pop(index)
        return None

    def awaits(self, id: int) -> bool:
        return any(trial.id == id for trial in self.pending)

    def ending(self) -> Ending | None:
        if self.convergence is None:
            # Widening leaps over what lies just before the cliff, and the test of success looks there.
            return Ending(Verdict.STALLED, sure=True) if self.at_cliff else None
        count, false_noise = self.samples.count, self.noise_test.refuted
        if self.plan is None:  # Points at the limit of rounding can defeat every fit.
            stalled = self.convergence.is_out_of_patience(count, self.most_pending)
            return Ending(Verdict.STALLED, sure=False) if stalled else None
        true_noise = (
            self.noise_test.believed and self.noise_test.upheld and not self.modelling.has_hidden_kinks
        )
        if true_noise and self.convergence.is_at_noise_floor(self.plan, count):
            return Ending(
                Verdict.F_TOLERANCE if is_rounding(self.plan, self.metric) else Verdict.NOISE_FLOOR, sure=True
            )
        return self.convergence.ending(
            self.task, self.plan, self.metric, count, self.most_pending, false_noise
        )

    def fitted_levels(self) -> Array:
        """The value and constraints at the centre, without the luck that the fit can see in them."""
        assert self.levels is not None
        if self.plan is None or not self.plan.lagrangian.noisy:
            return self.levels
        return self.plan.levels + self.plan.surrogate.rises(np.zeros(self.feasible.size))

    def lowest(self) -> int:
        """The row of the last point of clear progress, or of the centre if that is better."""
        assert self.levels is not None
        if self.convergence is not None and self.merit.prefers(self.convergence.levels, self.levels):
            return self.convergence.row
        return self.row

    def move_centre(self, row: int, w: Array) -> None:
        self.row, self.centre, self.levels = row, w, self.scores.levels[row].copy()

    def _priority_point(self, id: int) -> Array | None:
        """A point that goes before those of the model."""
        return None

    def _choose(self, id: int) -> Trial:
        if self.samples.count > self.count_at_fit:
            self._move_metric()
            self._refit()
        plan, convergence = self.plan, self.convergence
        if plan is None:
            return Trial(id, self._place(self._opening()), self.centre)
        if convergence and len(exits := convergence.untried_exits(plan, self.samples.count)):
            convergence.exits_tried += 1
            return Trial(
                id, self._place(plan.limits.nearest(self._geometry_length(plan) * exits[0])), self.centre
            )
        if self.noise_test.is_due(self._stall()):
            return self._near_replicate(id, plan)
        if (s := self.caution.leap(plan, self.metric, self.rng)) is not None:
            return Trial(id, self._place(s), self.centre, is_leap=True)
        unsure = self.radius.wants_geometry_step(
            plan.uncertainty.size, plan.hidden_by_noise, self.feasible.size
        )
        return self._step(id, plan, unsure) or self._geometry_step(id, plan, unsure)

    def _move_metric(self) -> None:
        news = self.samples.count - self.count_at_fit
        if self.plan is not None:
            rate = 1 - (1 - self.modelling.metric_rate) ** min(news, MAX_METRIC_BATCH)
            self.metric.bend(*self.plan.spectrum(), self.plan.gradient_size, rate)
            if self.missed_move is not None and self.modelling.has_hidden_kinks:
                self.metric.narrow(self.missed_move)
            if self.wild_move is not None and self._is_fit:
                self.metric.shorten(*self.wild_move)
            elif self.wild_move is not None:
                # All steps toward a steep limit share the objective's direction. Shortening along each
                # would flatten the trust region across the only way that gains.
                self.radius.resize = min(self.radius.resize, self.wild_move[1])
            self.missed_move = self.wild_move = None
            if self.plan.lagrangian.noisy:
                self.radius.rise_above_noise(self.plan.noise_radius(radii.RADIUS_NOISE_MARGIN))
        elif self.count_at_fit < self._least_points <= self.samples.count and self.levels is not None:
            self.radius.resize *= self.modelling.first_radius
        factor = self.radius.take_resize(news, self.feasible.size, opening=self.plan is None)
        if factor != 1 and REACH_LIMITS[0] < factor * self.metric.reach < REACH_LIMITS[1]:
            self.metric.resize(factor)
            self.modelling.resize(factor)

    def _refit(self) -> None:
        count = self.samples.count
        self.plan, self.count_at_fit, self.at_cliff = None, count, False
        if self.levels is None or count < self._least_points:
            return
        window = self._window()
        self.thresholds = window.thresholds
        if len(window.s) < self._least_points:
            return
        if (self.levels > window.thresholds).any():  # The centre has tripped what has proved to be a flag.
            row = int(window.rows[self.scores.levels[window.rows, 0].argmin()])
            self.move_centre(row, self.feasible.reduce(self.archive.points[row]))
            self.convergence, window = None, self._window()
        if (
            self.convergence is None
            and (self.archive.outputs[window.rows] == self.archive.outputs[self.row]).all()
        ):
            self.radius.resize, self.at_cliff = radii.GROWTH_FACTOR, len(window.failures) > self.feasible.size
            return
        moves = self.feasible.basis @ self.metric.axes
        surrogate = self.modelling.fit(self.scores, self.row, window, moves, count)
        share = self.noise_test.discount(
            float(surrogate.noises[0]) if surrogate.noisy else 0.0, self._stall()
        )
        limits = self.feasible.limits(self.centre, self.metric.axes)
        hidden = self._hidden_constraint(limits) if self.caution.is_wary else None
        self.plan = Plan.make(surrogate, share, self.centre, self.levels, self.merit, limits, hidden)
        self.merit = self.plan.merit
        self.plan.is_feasible = len(self.levels) == 1 or self.scores.tolerance.admits(self.levels[1:])
        for trial in self.pending:
            if trial.forecast is None:
                move = self.feasible.reduce(trial.point) - trial.base
                self.plan.uncertainty.count_as_known(self.metric.inverse @ move)

    def _hidden_constraint(self, limits: Limits) -> Plane | HiddenConstraint | None:
        """From the latest samples, unless none of them has failed or given a penalty."""
        samples = self.samples
        latest = np.arange(max(samples.count - memory(self.window), 0), samples.count) % len(samples.points)
        latest = latest[samples.rows[latest] != self.row]
        failed = ~(self.scores.levels[samples.rows[latest]] <= self.thresholds).all(axis=1)
        steps = (samples.points[latest] - self.centre) @ self.metric.inverse.T
        return self.caution.constraint(steps, failed, limits) if failed.any() else None

    @property
    def _is_fit(self) -> bool:
        return self.task.formula.is_fit and not self.task.equalities

    @property
    def _least_points(self) -> int:
        return self.feasible.size + self.modelling.trend_surplus

    def _window(self) -> Window:
        assert self.levels is not None
        # The rounding in a fit of outputs passes for noise, so there it takes a near-replicate's word.
        noisy = self.noise_test.believed and (self.modelling.has_hidden_kinks or self.noise_test.upheld)
        size = self.noisy_window if noisy else self.window
        return self.samples.around(
            self.centre, self.levels, self.scores.levels, self.metric, size, self.task.equalities
        )

    def _opening(self) -> Array:
        n = self.feasible.size
        # Evaluations that were told beforehand take the place of as many opening points.
        self.openings = max(self.openings, self.samples.count if self.levels is not None else 0) + 1
        if self.openings == 1:
            return np.zeros(n)
        limits = self.feasible.limits(self.centre, self.metric.axes)
        if self.levels is not None and not self.pending and len((window := self._window()).s) == n + 1:
            s = downhill_move(window.s, self.scores.levels[window.rows, 0], limits)
            if s is not None and not len(window.failures):
                return s
        taken = [self.feasible.reduce(trial.point) for trial in self.pending]
        moves = np.vstack([self.samples.points[: self.samples.count], *taken]) - self.centre
        steps = moves @ self.metric.inverse.T
        return opening_move(self.openings - 2, self._first_move, limits, steps, self.rng)

    @property
    def _first_move(self) -> float:
        return self.modelling.first_move

    def _step(self, id: int, plan: Plan, unsure: bool) -> Trial | None:
        """None if a geometry step is worth more, or a point like the step is known or pending."""
        if (unsure and not self.pending) or plan.is_step_asked or not length(plan.step.s) or plan.creeps:
            return None
        plan.is_step_asked, x = True, self._place_step(plan, plan.step.s)
        w = self.feasible.reduce(x)
        s = self.metric.inverse @ (w - self.centre)
        forecast = Forecast.of(plan, s, unsure=unsure)
        if not forecast.reduction > 0 or self.samples.has(w):
            return None
        for other in self.pending:
            if length(self.metric.inverse @ (self.feasible.reduce(other.point) - w)) <= SAME_STEP * length(s):
                return None
        self.radius.geometry_steps = 0
        return Trial(id, x, self.centre, forecast)

    def _geometry_step(self, id: int, plan: Plan, unsure: bool) -> Trial:
        """A random direction in the metric, drawn toward what is least known."""
        direction = plan.uncertainty.direction(self.rng)
        if direction @ (plan.lagrangian.gradient if plan.edge is None else plan.edge) > 0:
            direction = -direction
        distance = self._geometry_length(plan)
        # With a step pending, the next model will need its points around the place where that lands.
        base = plan.step.s if self.pending and not unsure else np.zeros(self.feasible.size)
        if self.pending:
            distance *= CROWDED_GEOMETRY_SHARE
        if len(self.pending) > 2 * len(direction) + 2:
            # The gradient has been seen to. Other workers are more use along the step, and on other scales.
            base = plan.limits.nearest(plan.step.s * self.rng.lognormal(sigma=SPARE_SPREAD))
            distance *= self.rng.lognormal()
        s = plan.limits.move(base, direction, distance)
        if plan.hidden is not None:
            others = [plan.uncertainty.direction(self.rng) for _ in range(OTHER_DIRECTIONS)]
            directions = [sign * each for each in (direction, *others) for sign in (1, -1)]
            steps = np.array([plan.limits.move(base, each, distance) for each in directions])
            choice = int(np.minimum(plan.hidden.room(steps), AMPLE_ROOM).argmax())
            direction, s = directions[choice], plan.hidden.retreat(steps[choice])
        plan.uncertainty.count_as_known(direction)
        self.radius.geometry_steps += 1
        return Trial(id, self._place(s), self.centre + self.metric.axes @ base)

    def _near_replicate(self, id: int, plan: Plan) -> Trial:
        assert self.levels is not None
        n, distance = self.feasible.size, REPLICATE_DISTANCE * plan.noise_radius(1 / self.noise_test.share)
        distance = min(distance, 1.0)  # A fit that is level would never rise by its noise.
        s, change = plan.limits.move(np.zeros(n), random_direction(n, self.rng), distance), 0.0
        if not self.modelling.has_hidden_kinks:
            change = float((plan.surrogate.rises(s) - plan.surrogate.rises(0 * s))[0])
            share = min(1.0, MAX_EXPLAINED_CHANGE * self.noise_test.noise / (abs(change) + TINY))
            s, change = share * s, share * change
        self.noise_test.ask(id, float(self.levels[0]), change)
        return Trial(id, self._place(s), self.centre)

    def _stall(self) -> float:
        if self.convergence is None:
            return 0.0
        return (self.samples.count - self.convergence.count) / (self.feasible.size + 2)

    def _geometry_length(self, plan: Plan) -> float:
        noise_radius = plan.noise_radius(radii.GEOMETRY_NOISE_MARGIN)
        distance = self.radius.geometry_length(
            length(plan.step.s), noise_radius, self.modelling.has_hidden_kinks
        )
        if plan.lagrangian.noisy:
            distance *= math.exp(radii.NOISY_GEOMETRY_SPREAD * abs(self.rng.standard_normal()))
        return distance

    def point_at(self, s: Array) -> Array:
        """The task's point for a step, before any rounding to grids."""
        return self.feasible.place(self.task, self.centre, self.metric.axes, s)

    def _place(self, s: Array) -> Array:
        return self.point_at(s)

    def _place_step(self, plan: Plan, s: Array) -> Array:
        return self.point_at(s)

    def _judge(self, forecast: Forecast, base: Array, w: Array, levels: Array) -> None:
        """Updates the trust radius by the ratio ρ of a step. The centre may have moved on since."""
        reach, ratio = length(self.metric.inverse @ (w - base)), forecast.ratio(levels)
        self.missed_move = None if ratio >= radii.ETA_1 else w - base
        if ratio >= radii.ETA_1:
            if base.tobytes() == self.centre.tobytes() or self._improves(levels):
                self.radius.after_step(ratio, reach, self.modelling.max_growth)
                if forecast.at_edge:
                    self.radius.keep_at_edge()
        elif not forecast.unsure:
            self.radius.after_step(ratio, reach, self.modelling.max_growth)

    def _improves(self, levels: Array) -> bool:
        if self.levels is None:
            return True
        if self.plan is None or len(levels) > 1 or self.plan.centre.tobytes() != self.centre.tobytes():
            return self.merit.prefers(levels, self.levels)
        # The value told at the centre is partly luck, so the fitted one is the value to beat.
        return bool(self.plan.surrogate.transform(levels[:1] - self.levels[0])[0] < self.plan.offset)

    def _allows(self, x: Array, w: Array) -> bool:
        return self.feasible.holds(w)

    def _recover(self) -> None:
        """Forgets what was learned, and goes on from the stored points in a ball that fits them."""
        n = self.feasible.size
        distances = np.sqrt(np.sort(row_squares(self.samples.points[: self.samples.count] - self.centre)))
        reach = distances[n + 1] if len(distances) > n + 1 else 1.0
        reach = min(max(reach, ROUNDING * length(self.centre), REACH_LIMITS[0]), REACH_LIMITS[1])
        self.metric = Metric.with_axes(reach * np.eye(n))
        self.modelling = modelling_for(self.task)
        self.plan, self.merit = None, Merit(self.merit.equalities)
        self.radius, self.noise_test = TrustRadius(), NoiseTest()
