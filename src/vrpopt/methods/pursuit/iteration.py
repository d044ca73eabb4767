"""The loops of F-RP and V-RP (Figure 1), as one state machine."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import numpy as np

from vrpopt._kernels.metric import FactoredMetric
from vrpopt.core.blas_threads import one_blas_thread
from vrpopt.core.protocol import Array, Estimate, Observation, State, Task, Verdict
from vrpopt.core.state import pack, unpack
from vrpopt.methods.pursuit.convergence import Stretch, StretchTest
from vrpopt.methods.pursuit.edge import EdgeMetric
from vrpopt.methods.pursuit.estimators import TRUSTED_ERROR, FixedMetric
from vrpopt.methods.pursuit.face import Face
from vrpopt.methods.pursuit.line import CORRECTION, EDGE, MERGE, PROBE, RELEASE, SCOUT, SEARCH, Line
from vrpopt.methods.pursuit.line_searches import LOG_GROWTH, AdaptiveStep
from vrpopt.methods.pursuit.precision import Precision
from vrpopt.methods.pursuit.proposals import Proposals
from vrpopt.methods.pursuit.step_sizes import StepSizes

_ONE_POINT = AdaptiveStep()

# Below this relative error the metric is reported as the Hessian. The margin is for the error of the error.
_HESSIAN_ERROR = 0.05

# The logarithm of the factor for the step after every variable has been tried in a corner, and none left.
# No step succeeds there, so the length can fall fast.
_CORNER_LOG_SHRINKAGE = -3.0

# Lines that are open together all report on one step size. More than this many share their effect on it.
_UNDAMPED_LINES = 4

# A point this many steps away is in another place, for which neither step nor metric was learned.
_FAR = 1e3


class Pursuit:
    """One run. An iteration probes the curvature along one line and searches along another.

    A new line opens, at the best point known, whenever all points of the open ones have been handed out.
    With one evaluation at a time that is the loop of Figure 1. With more, lines overlap.
    """

    def __init__(
        self,
        task: Task,
        rng: np.random.Generator,
        estimator: Callable[[Face], FixedMetric],
        line_search: AdaptiveStep,
        difference_step: float | None,
    ) -> None:
        self._start = np.array(task.start, dtype=float)
        self._rng, self._line_search = rng, line_search
        self._face = Face(task, rng)
        self._estimator = estimator(self._face)
        self._proposals = Proposals(self._face)
        self._edge = EdgeMetric(self._face)
        self._precision = Precision(self._start)
        self._sizes = StepSizes(self._face, self._edge, self._precision, difference_step)
        self._convergence = StretchTest(task, self._precision)

        self._x, self._value = self._start, math.inf  # the best point inside the bounds
        self._failed_scouts = 0
        self._probed = False  # in this iteration
        self._release_credit = 0.0
        self._searching = 0  # the open lines that adapt the step
        self._missed_steps: Array | None = None  # successful steps that the best point does not contain
        self._changes: list[float] = []  # of f, in this stretch
        self._stretch = self._stretch_length()
        self._verdict: Verdict | None = None
        self._proposals.plan(Line(SCOUT, self._start, math.inf, np.zeros(task.n), 1.0), [0.0])

    def propose(self, id: int) -> Array:
        self._verdict = None
        while not self._proposals.ready:
            self._open()
        return self._proposals.issue(id)

    def observe(self, id: int | None, observation: Observation) -> None:
        z, value = observation.z, observation.value
        value = math.inf if value != value else float(value)
        if self._precision.coarse and value < math.inf:
            self._precision.see_value(value)
        if id is None:
            self._observe_foreign(np.array(z, dtype=float), value)
            return
        line, offset, proposal = self._proposals.pending.pop(id)
        if z.tobytes() != proposal.tobytes():
            proposal, offset = self._locate(line, proposal, z)
        line.offsets.append(offset)
        line.values.append(value)
        # Landing on a bound is progress even if it was too close to show in f.
        landed = value == self._value < math.inf and offset in (line.low, line.high)
        if (value < line.value and value == min(line.values)) or landed:
            self._improve(line, offset, proposal, value)
        line.waiting -= 1
        if not line.waiting:
            self._close(line)

    def abandon(self, id: int) -> None:
        line = self._proposals.pending.pop(id)[0]
        line.intact = False
        line.waiting -= 1
        if not line.waiting:
            self._close(line)

    def verdict(self) -> Verdict | None:
        return self._verdict

    def estimate(self) -> Estimate:
        with one_blas_thread():
            metric = self._face.matrix()
            accurate = self._estimator.error() < _HESSIAN_ERROR and self._face.free == self._face.n
        return Estimate(metric, hessian=metric.copy() if accurate else None)

    def state(self) -> State:
        # The metrics are compiled objects, whose arrays only they can read.
        metrics = {"metric": self._face.metric, "edge": self._edge.metric}
        return {
            "parts": pack(vars(self), self._outside(metrics)),
            "metrics": {name: metric.state() for name, metric in metrics.items() if metric is not None},
        }

    def restore(self, state: State) -> None:
        metrics = {name: FactoredMetric(np.eye(self._face.n)) for name in state["metrics"]}
        for name, metric in metrics.items():
            metric.restore(state["metrics"][name])
        vars(self).update(unpack(state["parts"], self._outside(metrics)))

    def _outside(self, metrics: Mapping[str, FactoredMetric | None]) -> dict[str, object]:
        return {"rng": self._rng, "line search": self._line_search, **metrics}

    # Opening lines

    def _open(self) -> None:
        face, estimator = self._face, self._estimator
        if self._value == math.inf:
            self._scout()
        elif self._missed_steps is not None:
            direction, self._missed_steps = face.clip(self._x + self._missed_steps) - self._x, None
            if direction.any():
                self._proposals.plan(Line(MERGE, self._x, self._value, direction, 1.0), [1.0])
        elif face.free < face.n and (self._release_credit >= 1 or not face.free):
            self._release_credit = max(self._release_credit - 1, 0.0)
            line = face.line(RELEASE, self._x, self._value, face.way_out(self._x), self._sizes.step)
            self._proposals.plan(line, line.single())
        elif self._edge.metric is not None:
            self._search(EDGE, face.direction(self._edge.metric), _ONE_POINT)
        elif estimator.probes and not (self._probed and estimator.searches):
            self._probe()  # Line 2 of V-RP.
        else:  # Lines 3 and 4, and the step of equation (4).
            self._search(SEARCH, face.direction(face.metric), self._line_search)

    def _scout(self) -> None:
        """Look around the start, ever nearer and ever further while everything fails."""
        face = self._face
        span = min(self._failed_scouts * LOG_GROWTH, math.log(_FAR))
        step = self._sizes.step * math.exp(span * self._rng.uniform(-0.5, 1))
        direction = face.turn_inward(self._start, face.direction(face.metric), step)
        line = face.line(SCOUT, self._start, math.inf, direction, step)
        self._proposals.plan(line, [min(step, line.high) * self._rng.uniform(0.5, 1)])

    def _search(self, purpose: str, direction: Array, line_search: AdaptiveStep) -> None:
        face = self._face
        self._probed = False
        self._searching += 1
        self._release_credit += (face.n - face.free) / self._stretch  # Each is tried once in a stretch.
        line = face.line(purpose, self._x, self._value, direction, self._sizes.step)
        self._proposals.plan(line, line_search.first(line))

    def _probe(self) -> None:
        face, spacing = self._face, self._sizes.spacing(self._value)
        self._probed = True
        line = face.line(PROBE, self._x, self._value, face.unit_vector(), spacing)
        if face.bounded and line.is_cramped():
            direction = face.turn_inward(self._x, line.direction, spacing)
            line = face.line(PROBE, self._x, self._value, direction, spacing)
        self._proposals.plan(line, line.pair())

    # Moving

    def _observe_foreign(self, z: Array, value: float) -> None:
        if value < self._value and (self._face.clip(z) == z).all():
            self._missed_steps = self._verdict = None
            self._jump(z, value)

    def _locate(self, line: Line, proposal: Array, z: Array) -> tuple[Array, float]:
        """The point that was evaluated instead of `proposal`, and its offset on the line."""
        # A bound that lost digits is still the bound.
        z = self._face.clip(np.where(self._face.touches(proposal), proposal, z))
        self._precision.see_rounding(z, float(np.linalg.norm(z - proposal)))
        length = float(line.direction @ line.direction)
        return z, float((z - line.anchor) @ line.direction) / length if length else 0.0

    def _improve(self, line: Line, offset: float, z: Array, value: float) -> None:
        """Take a point that is the best of its line so far."""
        if line.purpose == PROBE and not self._estimator.searches:
            return  # a first stage estimates the Hessian at one point
        overtaken = self._value < min(line.value, *line.values[:-1], math.inf)
        if line.purpose != SCOUT:
            if overtaken:
                # Another line has moved on meanwhile. In many dimensions the two steps hardly interfere.
                missed = (offset - line.gain_offset) * line.direction
                if value < self._value:
                    missed += self._x - z
                self._missed_steps = missed if self._missed_steps is None else self._missed_steps + missed
            line.gain, line.gain_offset = line.value - value, offset
        if value < self._value and (overtaken or self._verdict is not None):
            self._jump(z, value)
        elif value <= self._value:
            self._move(z, value)

    def _jump(self, z: Array, value: float) -> None:
        """Move to a better point that came late or from elsewhere, and so can lie anywhere."""
        distance = float(np.abs(z - self._x).max())
        if distance > self._sizes.length():
            self._verdict = None
        if distance > _FAR * self._sizes.length():
            self._sizes.follow_jump(distance)
            self._estimator.forget()
            self._missed_steps, self._changes = None, []
        self._move(z, value)

    def _move(self, z: Array, value: float) -> None:
        if self._value == math.inf:
            self._convergence.begin(value)
        self._x, self._value = z, value
        if self._face.bounded and self._estimator.searches and self._face.move_to(z):
            self._estimator.forget()
            if self._edge.metric is not None:
                self._edge.begin()
            self._changes, self._stretch = [], self._stretch_length()

    # Closing lines

    def _close(self, line: Line) -> None:
        if line.purpose in (PROBE, CORRECTION):
            self._learn(line)
        elif line.purpose == SEARCH:
            self._continue_search(line, self._line_search)
        elif line.purpose == EDGE:
            self._edge.learn(line)
            self._continue_search(line, _ONE_POINT)
        elif line.purpose == SCOUT:
            self._failed_scouts += line.values == [math.inf]
        elif line.purpose == RELEASE and line.intact and not self._face.free:
            self._sizes.rescale(_CORNER_LOG_SHRINKAGE / self._face.n, self._estimator.calibrated)
            self._note_progress(line)

    def _learn(self, line: Line) -> None:
        face, estimator = self._face, self._estimator
        if face.free < face.n and not face.contains(line):
            return
        curvature, uncertainty = self._sizes.curvature(line)
        if not estimator.calibrated:
            self._sizes.step *= math.sqrt(estimator.calibrate(line.direction, curvature, uncertainty))
        first_stage = not estimator.searches
        axis = estimator.learn(line, curvature, uncertainty)
        if first_stage:  # it probes all variables, and none is held until it ends
            self._move(self._x, self._value)
        if axis is not None:
            correction = face.line(CORRECTION, self._x, self._value, axis, line.step)
            correction.cause, correction.cause_curvature = line.direction, line.cause_curvature
            self._proposals.plan(correction, correction.pair())

    def _continue_search(self, line: Line, line_search: AdaptiveStep) -> None:
        if line.intact and (offset := line_search.following(line, self._precision)) is not None:
            self._proposals.plan(line, [offset])
            return
        sharing, self._searching = self._searching, self._searching - 1
        if not line.intact:
            return
        if not line.gain and math.inf in line.values:
            change = self._edge.after_failure()
        else:
            change = line_search.rescaling(line, self._face.free or 1)
        if sharing > _UNDAMPED_LINES:
            change *= _UNDAMPED_LINES / sharing
        # On a plateau the steps grow only up to the first one.
        if change < 0 or line.gain or line.purpose == EDGE or self._sizes.length() < 1:
            self._sizes.rescale(change, self._estimator.calibrated)
        self._edge.count(line)
        self._note_progress(line)

    # Judging

    def _note_progress(self, line: Line) -> None:
        if line.values[0] < math.inf:
            self._changes.append(line.values[0] - line.value)
        if len(self._changes) < self._stretch:
            return
        free = self._face.free
        stretch = Stretch(
            self._x,
            self._value,
            self._changes,
            self._sizes.length(),
            self._sizes.step,
            trusted=self._trusted(),
            blocked=not free or self._edge.metric is not None,
            patience=2 + free * self._estimator.probes,
        )
        self._changes, self._stretch = [], self._stretch_length()
        if (verdict := self._convergence.judge(stretch)) is not None:
            self._verdict = verdict

    def _trusted(self) -> bool:
        return not self._face.free or (self._estimator.error() < TRUSTED_ERROR and self._edge.metric is None)

    def _stretch_length(self) -> int:
        """The number of searches over which progress is judged: enough for about a decade in f."""
        free = self._face.free
        if not free:
            return self._face.n
        if self._edge.metric is not None:
            return 2 * _ONE_POINT.lines_per_variable * (free + 2)
        return self._line_search.lines_per_variable * (free + 2) // (2 if self._trusted() else 1)


class SingleThreadPursuit(Pursuit):
    """A run in so many variables that BLAS would start threads."""

    def propose(self, id: int) -> Array:
        if self._proposals.ready:
            return super().propose(id)
        with one_blas_thread():
            return super().propose(id)

    def observe(self, id: int | None, observation: Observation) -> None:
        with one_blas_thread():
            super().observe(id, observation)

    def abandon(self, id: int) -> None:
        with one_blas_thread():
            super().abandon(id)
