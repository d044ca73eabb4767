"""One run to a local minimum: fit, then step or probe, then move the metric."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from vrpopt.methods.model import pace as pacing
from vrpopt.methods.model.fit import Fitter
from vrpopt.methods.model.merit import Merit
from vrpopt.methods.model.metric import Metric
from vrpopt.methods.model.numerics import length, require_finite, row_squares
from vrpopt.methods.model.opening import OVERSHOOTS, downhill_move, opening_move, overshoot, random_direction
from vrpopt.methods.model.pace import Pace
from vrpopt.methods.model.plan import Plan
from vrpopt.methods.model.progress import Ending, Progress, steepness
from vrpopt.methods.model.region import ROUNDING, Region
from vrpopt.methods.model.samples import PENALTY_GAP, Samples, Window, noisy_window_size, window_size
from vrpopt.methods.model.trial import Forecast, Trial
from vrpopt.methods.model.twins import TWIN_DISTANCE, Twins
from vrpopt.methods.model.wall import find_wall
from vrpopt.methods.protocol import Array, Task
from vrpopt.methods.state import saved

LADDER = (1.0, 2.0)  # lengths of the step that are tried side by side while points are pending
SAME_STEP = 0.5  # a step this close to a pending one, relative to its length, would tell nothing new
LEARNING_PERIOD = 8  # variances are learned at every evaluation below this many variables, then less often
CROWDED_PROBE = 0.5  # probes are this much shorter while there are workers to spare for them
SPARE_SPREAD = 0.7  # in the logarithm: spare workers try the step at half to twice its length, and beyond
BATCH = 8  # the metric takes no more evaluations than this as news in one go
FLAT_GROWTH = 2.0  # of the region, for each evaluation while all values are the same
REACH_LIMITS = (1e-150, 1e50)  # keep the squares of lengths within floating point


@saved
@dataclass
class Descent:
    """Its own points are in the coordinates of `region`; those it takes and gives are the task's."""

    task: Task
    rng: np.random.Generator
    region: Region
    window: int
    noisy_window: int
    samples: Samples
    metric: Metric
    centre: Array
    merit: Merit
    levels: Array | None = None  # the outputs at the centre, once an evaluation has succeeded
    fitters: list[Fitter] = field(default_factory=list)
    pace: Pace = field(default_factory=Pace)
    twins: Twins = field(default_factory=Twins)
    plan: Plan | None = None
    progress: Progress | None = None
    pending: list[Trial] = field(default_factory=list)
    crowd: int = 0  # the most points that have been pending beside a new one
    missed_move: Array | None = None  # of the latest step, until the metric has followed
    openings: int = 0  # asked so far, the start included
    overshoots: int = 0  # of those
    fitted: int = 0  # the number of samples at the last fit
    learned: int = 0  # and when the variances were last learned

    @classmethod
    def begin(
        cls,
        task: Task,
        rng: np.random.Generator,
        window: int | None,
        region: Region,
        start: Array,
        metric: Metric,
    ) -> Self:
        size, noisy_size = window_size(region.size, window), noisy_window_size(region.size, window)
        samples = Samples.empty(region.size, 1 + len(task.equalities), size)
        merit = Merit(np.array(task.equalities, dtype=float))
        centre = region.nearest(region.reduce(start))
        return cls(task, rng, region, size, noisy_size, samples, metric, centre, merit)

    def propose(self, id: int) -> Array:
        try:
            trial = self._choose(id)
            require_finite(trial.point)
        except np.linalg.LinAlgError:
            self._recover()
            trial = Trial(id, self._place(random_direction(self.region.size, self.rng)), self.centre)
        self.crowd = max(self.crowd, len(self.pending))
        self.pending.append(trial)
        return trial.point

    def observe(self, id: int | None, x: Array, outputs: Array) -> None:
        if id is not None and id == self.twins.id:
            self.twins.observe(float(outputs[0]))
        trial = self.abandon(id)
        if trial is None and not self.region.spans(x):
            return
        w = self.region.reduce(x)
        if trial is not None and self._shrinks_after_overshoot(float(outputs[0])):
            return
        self.samples.add(w, outputs, self.centre)
        failed = math.isnan(outputs[0])
        if trial is not None and trial.forecast is not None:
            self._judge(trial.forecast, trial.base, w, outputs)
        elif trial is not None and failed:
            self.pace.after_failed_probe(opening=self.plan is None, any_success=self.levels is not None)
        if not failed and self._improves(outputs) and (trial is not None or self._allows(x, w)):
            self.centre, self.levels = w, outputs
        if self.plan is not None and self.levels is not None:
            if self.progress is None:
                steep = steepness(self.plan, self.metric)
                self.progress = Progress(self.centre, self.levels, self.samples.count, steep)
            self.progress.note(self.task, self.plan, self.centre, self.levels, self.samples.count)

    def abandon(self, id: int | None) -> Trial | None:
        if id == self.twins.id:
            self.twins.id = None
        for index, trial in enumerate(self.pending):
            if trial.id == id:
                return self.pending.pop(index)
        return None

    def awaits(self, id: int) -> bool:
        return any(trial.id == id for trial in self.pending)

    def ending(self) -> Ending | None:
        if self.plan is None or self.progress is None:
            return None
        count, false_noise = self.samples.count, self.twins.refuted
        return self.progress.ending(self.task, self.plan, self.metric, count, self.crowd, false_noise)

    def fitted_levels(self) -> Array:
        """The outputs at the centre, without the luck that the fit can see in them."""
        assert self.levels is not None
        if self.plan is None or not self.plan.lagrangian.noisy:
            return self.levels
        return self.plan.levels + [model.unit * model.offset for model in self.plan.models]

    def lowest(self) -> tuple[Array, Array]:
        """The last point of clear progress, or the centre if that is better, and its outputs."""
        assert self.levels is not None
        if self.progress is not None and self.merit.prefers(self.progress.outputs, self.levels):
            return self.progress.point, self.progress.outputs
        return self.centre, self.levels

    def _choose(self, id: int) -> Trial:
        if self.samples.count > self.fitted:
            self._move_metric()
            self._refit()
        if self.plan is None:
            return Trial(id, self._place(self._opening()), self.centre)
        if self.progress and len(exits := self.progress.untried_exits(self.plan, self.samples.count)):
            self.progress.exits_tried += 1
            z = self.plan.limits.nearest(self._probe_length(self.plan) * exits[0])
            return Trial(id, self._place(z), self.centre)
        if self.twins.is_due(self._stall()):
            return self._twin(id, self.plan)
        unsure = self.pace.wants_probe(self.plan.doubt.size, self.plan.hidden_by_noise, self.region.size)
        return self._step(id, self.plan, unsure) or self._probe(id, self.plan, unsure)

    def _move_metric(self) -> None:
        news = self.samples.count - self.fitted
        if self.plan is not None:
            self.metric.bend(*self.plan.spectrum(), self.plan.slope, min(news, BATCH))
            if self.missed_move is not None:
                self.metric.narrow(self.missed_move)
                self.missed_move = None
            if self.plan.lagrangian.noisy:
                self.pace.rise_above_noise(self.plan.noise_radius(pacing.REGION_NOISE_MARGIN))
        factor = self.pace.take_resize(news, self.region.size, opening=self.plan is None)
        if factor != 1 and REACH_LIMITS[0] < factor * self.metric.reach < REACH_LIMITS[1]:
            self.metric.resize(factor)
            for fitter in self.fitters:
                fitter.resize(factor)

    def _refit(self) -> None:
        n, count = self.region.size, self.samples.count
        self.plan, self.fitted = None, count
        if self.levels is None or count < n + 2:
            return
        window = self._window()
        if len(window.z) < n + 2:
            return
        if self.progress is None and (window.outputs == self.levels).all():
            self.pace.resize = FLAT_GROWTH
            return
        learn = count - self.learned > n // LEARNING_PERIOD
        if learn:
            self.learned = count
        # A warp of the objective alone would change its balance with the constraints.
        self.fitters = self.fitters or [Fitter(may_warp=len(self.levels) == 1) for _ in self.levels]
        models = [f.fit(window, i, float(self.levels[i]), count, learn) for i, f in enumerate(self.fitters)]
        models[0] = self.twins.discount(models[0], self._stall())
        limits = self.region.limits(self.centre, self.metric.axes)
        wall = find_wall(window.z, window.failures[: self.window]) if self.pace.at_edge else None
        self.plan = Plan.make(models, self.centre, self.levels, self.merit, limits, wall)
        self.merit = self.plan.merit
        for trial in self.pending:
            if trial.forecast is None:
                move = self.region.reduce(trial.point) - trial.base
                self.plan.doubt.count_as_known(self.metric.inverse @ move)

    def _window(self) -> Window:
        assert self.levels is not None
        size = self.noisy_window if self.twins.believed else self.window
        return self.samples.around(self.centre, self.levels[0], self.metric, size)

    def _opening(self) -> Array:
        n = self.region.size
        # Evaluations that were told beforehand take the place of as many opening points.
        self.openings = max(self.openings, self.samples.count if self.levels is not None else 0) + 1
        if self.openings == 1:
            return np.zeros(n)
        limits = self.region.limits(self.centre, self.metric.axes)
        if self.levels is not None and not self.pending and len((window := self._window()).z) == n + 1:
            z = downhill_move(window, limits)
            if z is not None and not len(window.failures):
                return z
        taken = [self.region.reduce(trial.point) for trial in self.pending]
        moves = np.vstack([self.samples.points[: self.samples.count], *taken]) - self.centre
        return opening_move(self.openings - 2, limits, moves @ self.metric.inverse.T, self.rng)

    def _step(self, id: int, plan: Plan, unsure: bool) -> Trial | None:
        """The model's step or a longer one, unless a probe is worth more."""
        if (unsure and not self.pending) or not length(plan.step.z):
            return None
        for rung in LADDER[plan.steps_asked : None if self.pending else 1]:
            plan.steps_asked += 1
            if trial := self._step_at(rung, id, plan, unsure):
                return trial
        return None

    def _step_at(self, rung: float, id: int, plan: Plan, unsure: bool) -> Trial | None:
        """None if it promises nothing, or a point like it is known or pending."""
        x = self._place_step(plan, plan.step.z if rung == 1 else plan.step_within(rung * length(plan.step.z)))
        w = self.region.reduce(x)
        z = self.metric.inverse @ (w - self.centre)
        forecast = Forecast.of(plan, z, main=rung == 1, unsure=unsure)
        if not forecast.promise > 0 or self.samples.has(w):
            return None
        for other in self.pending:
            if length(self.metric.inverse @ (self.region.reduce(other.point) - w)) <= SAME_STEP * length(z):
                return None
        self.pace.probes = 0
        return Trial(id, x, self.centre, forecast)

    def _probe(self, id: int, plan: Plan, unsure: bool) -> Trial:
        """A random direction in the metric, drawn toward what is least known."""
        direction = plan.doubt.direction(self.rng)
        if direction @ (plan.lagrangian.slope if plan.wall is None else plan.wall) > 0:
            direction = -direction
        radius = self._probe_length(plan)
        # With a step pending, the next model will need its points around the place where that lands.
        base = plan.step.z if self.pending and not unsure else np.zeros(self.region.size)
        if self.pending:
            radius *= CROWDED_PROBE
        if len(self.pending) > 2 * len(direction) + 2:
            # The slope has been seen to. The other workers are more use along the step, and on other scales.
            base = plan.limits.nearest(plan.step.z * self.rng.lognormal(sigma=SPARE_SPREAD))
            radius *= self.rng.lognormal()
        plan.doubt.count_as_known(direction)
        self.pace.probes += 1
        x = self._place(plan.limits.move(base, direction, radius))
        return Trial(id, x, self.centre + self.metric.axes @ base)

    def _twin(self, id: int, plan: Plan) -> Trial:
        assert self.levels is not None
        n, radius = self.region.size, TWIN_DISTANCE * plan.noise_radius(1 / self.twins.share)
        x = self._place(plan.limits.move(np.zeros(n), random_direction(n, self.rng), radius))
        self.twins.ask(id, float(self.levels[0]))
        return Trial(id, x, self.centre)

    def _stall(self) -> float:
        return (self.samples.count - self.progress.count) / (self.region.size + 2) if self.progress else 0.0

    def _probe_length(self, plan: Plan) -> float:
        radius = self.pace.probe_length(length(plan.step.z), plan.noise_radius(pacing.NOISE_MARGIN))
        if plan.lagrangian.noisy:
            radius *= math.exp(pacing.NOISY_PROBE_SPREAD * abs(self.rng.standard_normal()))
        return radius

    def _place_step(self, plan: Plan, z: Array) -> Array:
        return self._place(z)

    def _place(self, z: Array) -> Array:
        return self.region.place(self.task, self.centre, self.metric.axes, z)

    def _shrinks_after_overshoot(self, value: float) -> bool:
        """An opening move that went far too far says nothing about the start, and is made again."""
        if self.fitters or self.levels is None or self.overshoots >= OVERSHOOTS:
            return False
        if factor := overshoot(float(self.levels[0]), value):
            self.metric.resize(factor)
            self.overshoots, self.openings = self.overshoots + 1, self.openings - 1
        return factor is not None

    def _judge(self, forecast: Forecast, base: Array, w: Array, outputs: Array) -> None:
        """Resizes the region by how much of its promise a step kept. The centre may have moved on since."""
        reach, kept = length(self.metric.inverse @ (w - base)), forecast.kept(outputs)
        failed, current = not kept > -PENALTY_GAP, base.tobytes() == self.centre.tobytes()
        if forecast.main:
            self.pace.note_failure(failed, self.plan is not None and self.plan.wall is not None, len(w))
        if failed:
            return
        self.missed_move = None if kept >= pacing.MISSED else w - base
        if kept >= pacing.MISSED:
            if current or self._improves(outputs):
                self.pace.after_step(kept, reach)
        elif forecast.main and not forecast.unsure:
            self.pace.after_step(kept, reach)

    def _improves(self, outputs: Array) -> bool:
        if self.levels is None:
            return True
        if self.plan is None or len(outputs) > 1 or self.plan.centre.tobytes() != self.centre.tobytes():
            return self.merit.prefers(outputs, self.levels)
        # The value told at the centre is partly luck, so the fitted one is the value to beat.
        model = self.plan.models[0]
        return bool(model.warp(outputs[:1] - self.levels[0])[0] < model.unit * model.offset)

    def _allows(self, x: Array, w: Array) -> bool:
        return self.region.holds(w)

    def _recover(self) -> None:
        """Forgets what was learned, and goes on from the stored points in a round region that fits them."""
        n = self.region.size
        distances = np.sqrt(np.sort(row_squares(self.samples.points[: self.samples.count] - self.centre)))
        radius = distances[n + 1] if len(distances) > n + 1 else 1.0
        radius = min(max(radius, ROUNDING * length(self.centre), REACH_LIMITS[0]), REACH_LIMITS[1])
        self.metric = Metric.with_axes(radius * np.eye(n))
        self.fitters, self.plan, self.merit = [], None, Merit(self.merit.equalities)
        self.pace, self.twins = Pace(), Twins()
