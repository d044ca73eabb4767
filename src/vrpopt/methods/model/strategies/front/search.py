"""Trust regions along the front and a global model both propose, and the promised hypervolume decides."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from vrpopt.core.blas_threads import one_blas_thread
from vrpopt.core.front import Undominated
from vrpopt.core.protocol import Array, Estimate, Observation, Task, Verdict
from vrpopt.core.state import saved
from vrpopt.methods.model.archive import Scores
from vrpopt.methods.model.kriging.window import window_size
from vrpopt.methods.model.metric import Metric
from vrpopt.methods.model.modelling import ValueModelling
from vrpopt.methods.model.numerics import TINY, Rows, row_squares
from vrpopt.methods.model.opening import opening_move, random_direction
from vrpopt.methods.model.strategies.discrete.lattice import is_on_grids, spacings
from vrpopt.methods.model.strategies.front.candidates import Proposal
from vrpopt.methods.model.strategies.front.exploration import Exploration
from vrpopt.methods.model.strategies.front.local_model import window_around
from vrpopt.methods.model.strategies.front.progress import Progress
from vrpopt.methods.model.strategies.front.regions import Regions, Step
from vrpopt.methods.model.strategies.front.subproblem import Subproblem
from vrpopt.methods.model.strategies.front.volume import NO_GAIN, Frame
from vrpopt.methods.model.strategies.saving import SavedStrategy
from vrpopt.methods.model.strategies.starts import Starts
from vrpopt.methods.model.subproblem.feasible_set import meets_linear

FIRST_MOVE = 0.25  # A front tends to span much of the box, so the first moves are this share of it.
MAX_FIRST_MOVE = 10.0  # Bounds that would make them longer than so many steps say nothing of the scale.
TRIES = 2  # At most so many regions are fitted for one point. More cost time, and save no evaluations.
MEMORY = 0.8  # The weight of the past, in the share of their promises that the two kinds of model keep.
FIRST_KEPT = 0.5  # Before any result, a promise is half believed.
KEPT_SHARES = (0.01, 2.0)  # No single result counts as keeping less or more than this.
GLOBAL_RECOVERY = 0.05  # The global model's hope rises by this in each turn that it sits out.
GLOBAL_LAG = 2.0  # It never lies further behind, or one wild promise of a region would silence it for good.
# Where a model sees nothing to gain, a geometry step of this length improves it. That counts as this share of
# the recent gains.
GEOMETRY_LENGTH, GEOMETRY_WORTH = 0.5, 0.05
BREAKDOWNS = (np.linalg.LinAlgError, ZeroDivisionError, OverflowError)


@saved
class FrontSearch(SavedStrategy):
    """Scores and hopes are logarithms of hypervolumes. A hope is the score expected of a new fit."""

    def __init__(self, task: Task, rng: np.random.Generator, window: int | None) -> None:
        self._task, self._rng, self._scores = task, rng, Scores(task)
        self._starts = Starts.of(self._scores, rng, window)
        feasible = self._feasible = self._starts.feasible
        self._start = feasible.embed(self._starts.first().centre)
        moves = FIRST_MOVE * (task.upper - task.lower)
        moves = np.where(np.isfinite(moves), np.minimum(moves, MAX_FIRST_MOVE), 1.0)
        for index, spacing in spacings(task, self._start).items():
            moves[index] = max(moves[index], spacing)
        self._first = Metric.with_axes(feasible.basis.T * moves @ feasible.basis)
        self._window = window_size(feasible.size, ValueModelling.points_per_variable, window)
        self._regions = Regions(self._scores, feasible, self._first)
        self._exploration, self._global_hope = Exploration(self._scores, feasible, rng), 0.0
        self._front, self._progress = Undominated.empty(task.objectives), Progress()
        self._strays: list[int] = []  # These rows were told from where no point may be asked.
        self._pending: dict[int, Proposal] = {}
        self._frame: Frame | None = None  # This is the latest, without what is pending.
        self._openings = 0
        # The regions and the global model have kept these shares of their promises.
        self._kept = np.full(2, FIRST_KEPT)
        self._pace = 0.0  # This is the recent gain of an evaluation.

    def propose(self, id: int) -> Array:
        with np.errstate(all="ignore"), one_blas_thread():
            proposal = self._best_proposal() or self._opening()
            if (x := self._starts.allowed(self._feasible.embed(proposal.w))) is None:
                x = self._start.copy()  # A known point costs no evaluation.
            proposal.w, self._pending[id] = self._feasible.reduce(x), proposal
            return x

    def observe(self, id: int | None, observation: Observation) -> None:
        scores, m = self._scores, self._task.objectives
        row, proposal = scores.add(observation), None if id is None else self._pending.pop(id, None)
        with np.errstate(all="ignore"), one_blas_thread():
            if proposal is None and not self._allows(observation.z):
                self._strays.append(row)
                return
            if proposal is not None and self._frame is not None:
                self._learn(proposal, row, self._frame)
            if not math.isnan(observation.value):
                if row not in self._regions.by_row:
                    self._regions.add(row)
                if scores.tolerance.admits(scores.levels[row, m:]):
                    self._front = self._front.with_row(row, scores.levels[row, :m])
                self._regions.prune(self._front)
            if proposal is not None and self._progress.note(row):
                self._measure_progress()

    def abandon(self, id: int) -> None:
        self._pending.pop(id, None)

    def verdict(self) -> Verdict | None:
        return self._progress.verdict

    def remaining(self) -> float | None:
        """The share of the hypervolume that is left to gain, going by its latest growth."""
        return self._progress.remaining

    def estimate(self) -> Estimate:
        return Estimate(metric=np.eye(self._task.n))

    def _opening(self) -> Proposal:
        """The start, and then moves along the axes from it."""
        first, start = self._first, self._feasible.reduce(self._start)
        taken = (np.vstack([self._points(), self._pending_points()]) - start) @ first.inverse.T
        if not self._openings and not (row_squares(taken) == 0).any():
            return Proposal(start, NO_GAIN)
        s = opening_move(self._openings, 1.0, self._feasible.limits(start, first.axes), taken, self._rng)
        self._openings += 1
        return Proposal(start + first.axes @ s, NO_GAIN)

    def _best_proposal(self) -> Proposal | None:
        """None until there are enough evaluations for a model."""
        levels, rng, m, n = self._scores.levels, self._rng, self._task.objectives, self._feasible.size
        if len(successes := self._successes()) <= n:
            return None
        leaders, regions = self._front.rows, self._regions.by_row
        if not len(leaders):
            leaders = successes[[self._violations(successes).argmin()]]
            if int(leaders[0]) not in regions:
                self._regions.add(int(leaders[0]))
        frame = Frame.around(levels[leaders, :m], levels[successes[-2 * n :], :m], rng.random(m - 1))
        frame = self._frame = frame.covering(self._front.values)
        # A step's promise takes no account of its model's error. Believed in full, it could hide all others.
        for kind, belief in ((Proposal, 1.0), (Step, min(self._kept[0], 1.0))):
            own = [each.levels for each in self._pending.values() if type(each) is kind]
            if expected := [levels[:m] for levels in own if levels is not None]:
                frame = frame.covering(np.array(expected), belief)
        points, pending = self._points(), self._pending_points()
        local_trust, global_trust = np.log(self._kept)

        # Hopes are rough, so they are blurred, and all regions get their turn.
        rows = list(regions) if self._front else leaders.tolist()
        hopes = np.minimum([regions[row].hope for row in rows], 0) + rng.standard_normal(len(rows))
        steps = [self._step(rows[i], points, frame, pending) for i in np.argsort(-hopes)[:TRIES]]
        best: Proposal = max(steps, key=lambda step: step.score)
        to_beat = best.score + local_trust - global_trust
        self._global_hope, box = self._global_hope + GLOBAL_RECOVERY, self._box(points[leaders])
        if self._global_hope + rng.normal(1) > to_beat:
            with contextlib.suppress(*BREAKDOWNS):
                wide = self._exploration.propose(points, leaders, box, frame, pending)
                self._global_hope = max(wide.score, to_beat - GLOBAL_LAG)
                if wide.score > to_beat:
                    best, to_beat = wide, wide.score
        if self._front and to_beat + global_trust < self._exploration.blind_score:
            return self._exploration.probe(np.vstack([points, pending]), points[leaders[-1]], box)
        return best

    def _step(self, row: int, points: Array, frame: Frame, pending: Array) -> Step:
        scores, feasible, region = self._scores, self._feasible, self._regions.by_row[row]
        for index, spacing in spacings(self._task, scores.archive.points[row]).items():
            region.metric.stretch(feasible.basis[index], spacing)
        window, step = window_around(scores, points, row, region.metric, self._window), None
        try:
            if len(window.s) > feasible.size:
                step = Subproblem(scores, feasible, region, window, frame, pending).solve(self._rng)
        except BREAKDOWNS:
            region.krigings = []
        if step is None or step.score <= (NO_GAIN if self._front else -math.inf):
            limits, n = feasible.limits(points[row], region.metric.axes), feasible.size
            s = limits.move(np.zeros(n), random_direction(n, self._rng), GEOMETRY_LENGTH)
            score = math.log(GEOMETRY_WORTH * self._pace + math.exp(NO_GAIN))
            step = Step(points[row] + region.metric.axes @ s, score, row=row, length=GEOMETRY_LENGTH)
        region.hope = step.score
        return step

    def _learn(self, proposal: Proposal, row: int, frame: Frame) -> None:
        """Compares what a proposal has added with what it promised."""
        m, levels, regions = self._task.objectives, self._scores.levels[row], self._regions.by_row
        failed, gain = math.isnan(levels[0]), 0.0
        # No step meets an equality at once, so it is not held against it.
        if not failed and self._scores.tolerance.admits(np.where(self._task.equalities, 0, levels[m:])):
            gain = max(float(frame.gains(levels[None, :m])[0]), 0.0)
        self._pace = MEMORY * self._pace + (1 - MEMORY) * min(gain, 1.0)
        if proposal.levels is not None and self._front:
            kind = int(not isinstance(proposal, Step))
            kept = np.clip(gain * np.exp(-max(proposal.score, NO_GAIN)), *KEPT_SHARES)
            self._kept[kind] = MEMORY * self._kept[kind] + (1 - MEMORY) * kept
        if not isinstance(proposal, Step) or (region := regions.get(proposal.row)) is None:
            return
        before, after = self._violations(np.array([proposal.row, row]))
        is_closer = not failed and after < before
        if not self._front:
            gain = proposal.gain * is_closer
        region.learn(proposal, levels, gain, self._first.reach)
        if not failed:
            regions[row] = regions.pop(proposal.row) if is_closer else region.copy()

    def _measure_progress(self) -> None:
        scores, m, successes = self._scores, self._task.objectives, self._successes()
        if self._front:
            values, counted = np.full((scores.count, m), math.nan), successes[self._excess(successes) == 0]
            values[counted] = scores.levels[counted, :m]
            self._progress.measure(self._task, values)
        elif len(successes):
            self._progress.approach(self._task, float(self._excess(successes).min()))

    def _successes(self) -> Rows:
        succeeded = ~np.isnan(self._scores.levels[: self._scores.count, 0])
        succeeded[self._strays] = False
        return np.flatnonzero(succeeded)

    def _excess(self, rows: Rows, sizes: Array | float = 1.0) -> Array:
        """The sum of each row's violations, of the constraints that it does not meet."""
        constraints = self._scores.levels[rows, self._task.objectives :]
        excess = np.where(self._task.equalities, abs(constraints), constraints)
        return (np.where(excess > self._scores.tolerance.each, excess, 0) / sizes).sum(axis=1)

    def _violations(self, rows: Rows) -> Array:
        """The same, with each constraint in units of its first values."""
        return self._excess(rows, self._scores.tolerance.first_sizes + TINY)

    def _points(self) -> Array:
        feasible, points = self._feasible, self._scores.archive.points[: self._scores.count]
        return points if feasible.size == self._task.n else (points - feasible.origin) @ feasible.basis

    def _pending_points(self) -> Array:
        return np.array([each.w for each in self._pending.values()]).reshape(-1, self._feasible.size)

    def _box(self, leaders: Array) -> Array:
        """The bounds, as far as they lie near the front."""
        reach = np.sqrt(row_squares(self._first.axes)) / FIRST_MOVE
        box = np.array([leaders.min(axis=0) - reach, leaders.max(axis=0) + reach])
        return box if self._feasible.size < self._task.n else np.clip(box, self._task.lower, self._task.upper)

    def _allows(self, x: Array) -> bool:
        task = self._task
        inside = (task.lower <= x).all() and (x <= task.upper).all() and meets_linear(task, x)
        return bool(inside) and is_on_grids(task, x)
