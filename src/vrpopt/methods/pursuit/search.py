"""Random pursuit as a state machine."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from vrpopt.methods.blas_threads import one_blas_thread
from vrpopt.methods.protocol import Array, Estimate, Task, Verdict
from vrpopt.methods.pursuit.agenda import Agenda
from vrpopt.methods.pursuit.convergence import Convergence, Situation
from vrpopt.methods.pursuit.edge import Edge
from vrpopt.methods.pursuit.estimators import Fixed
from vrpopt.methods.pursuit.face import Face
from vrpopt.methods.pursuit.line import Line, Purpose
from vrpopt.methods.pursuit.line_searches import AdaptiveStep
from vrpopt.methods.pursuit.precision import Precision
from vrpopt.methods.pursuit.stateful import Stateful

_ONE_POINT = AdaptiveStep()

# Errors of the metric below which it is good enough to judge convergence, and to be called the Hessian.
_TRUSTED, _ACCURATE = 1.0, 0.05

_PROBE_SIGNAL = 400  # resolutions of f by which a probe should rise in the flattest direction
_CANCELLATION = 1e-11  # the relative error to expect of a computed f, when choosing the difference step
_SHORTEST_STEP = 32  # in rounding errors of x
_LONGEST_STEP = 1e100  # keeps points finite on a function without a minimum
_REVIVAL = 1e3  # the factor by which steps grow after a verdict
_CORNER_SHRINKAGE = -3.0  # of the step's logarithm, once no variable wanted to leave a corner
_SCOUT_GROWTH = 1.3  # of the range of distances, for every failure before the first success
_FARTHEST_SCOUT = 1e3


class Search(Stateful):
    """One run. An iteration probes the curvature along one line and searches along another.

    A new line opens, at the best point known, whenever all points of the open ones have been handed out.
    With one evaluation at a time that is the paper's loop. With more, lines overlap.
    """

    _values = (
        "_x", "_value", "_step", "_spacing", "_started", "_failed_scouts", "_probed", "_release_credit",
        "_searching", "_carry", "_verdict",
    )  # fmt: skip
    _parts = ("_face", "_estimator", "_agenda", "_edge", "_precision", "_convergence")

    def __init__(
        self,
        task: Task,
        rng: np.random.Generator,
        estimator: Callable[[Face], Fixed],
        line_search: AdaptiveStep,
        difference_step: float | None,
    ) -> None:
        self._start = np.array(task.start, dtype=float)
        self._rng, self._line_search, self._difference_step = rng, line_search, difference_step
        self._face = Face(task, rng)
        self._estimator = estimator(self._face)
        self._agenda = Agenda(self._face, rng)
        self._edge = Edge(self._face)
        self._precision = Precision(self._start)
        self._convergence = Convergence(task, self._precision)

        self._x, self._value = self._start, math.inf  # the best point inside the bounds
        self._step = 1.0  # in the norm of the metric
        self._step /= self._reach()
        self._spacing = 1.0  # the difference step that the search would like
        self._started = False
        self._failed_scouts = 0
        self._probed = False  # in this iteration
        self._release_credit = 0.0
        self._searching = 0  # open lines that adapt the step
        self._carry: Array | None = None  # successful steps that the best point does not contain
        self._verdict: str | None = None

    def propose(self, ticket: int) -> Array:
        if self._verdict is not None:
            self._verdict = None
            self._step *= max(1.0, min(_REVIVAL, 1 / self._reach()))
        if not self._agenda.ready:
            with one_blas_thread(self._face.n):
                self._open()
        return self._agenda.issue(ticket)

    def observe(self, ticket: int | None, z: Array, value: float, constraints: Array) -> None:
        value = math.inf if math.isnan(value) else float(value)
        if ticket is None:
            self._observe_foreign(np.array(z, dtype=float), value)
            return
        line, offset, proposal = self._agenda.pending.pop(ticket)
        if z.tobytes() != proposal.tobytes():
            proposal, offset = self._locate(line, proposal, z)
        line.offsets.append(offset)
        line.values.append(value)
        if value < math.inf:
            self._precision.see_value(value)
            # Landing on a bound is progress even if it was too close to show in f.
            if value < line.value - line.gain or (value == self._value and offset in (line.low, line.high)):
                self._improve(line, offset, proposal, value)
        self._settle(line)

    def abandon(self, ticket: int) -> None:
        line = self._agenda.pending.pop(ticket)[0]
        line.intact = False
        self._settle(line)

    def verdict(self) -> Verdict | None:
        return None if self._verdict is None else Verdict[self._verdict]

    def estimate(self) -> Estimate:
        with one_blas_thread(self._face.n):
            metric = self._face.matrix()
        accurate = self._estimator.error < _ACCURATE and self._face.free == self._face.n
        return Estimate(metric, hessian=metric.copy() if accurate else None)

    # Opening lines

    def _open(self) -> None:
        face, estimator = self._face, self._estimator
        if not self._started:
            self._started = True
            if self._scout_start():
                return
        if self._value == math.inf:
            self._scout()
        elif self._carry is not None:
            self._merge(self._carry)
        elif not face.free or (self._release_credit >= 1 and face.free < face.n):
            self._release_credit = max(self._release_credit - 1, 0.0)
            line = face.line(Purpose.RELEASE, self._x, self._value, face.way_out(self._x), self._step)
            self._agenda.plan(line, line.single())
        elif self._edge.metric is not None:
            self._search(Purpose.EDGE, face.direction(self._edge.metric), _ONE_POINT)
        elif estimator.probes and not (self._probed and estimator.searches):
            self._probed = True
            self._probe()
        else:
            self._probed = False
            self._search(Purpose.SEARCH, face.direction(face.metric), self._line_search)

    def _scout_start(self) -> bool:
        if self._agenda.has_seen(self._start):
            return False
        self._agenda.plan(Line(Purpose.SCOUT, self._start, math.inf, np.zeros(self._face.n), 1.0), [0.0])
        return True

    def _scout(self) -> None:
        """Look around the start, ever nearer and ever further while everything fails."""
        span = min(self._failed_scouts * math.log(_SCOUT_GROWTH), math.log(_FARTHEST_SCOUT))
        step = self._step * math.exp(span * self._rng.uniform(-0.5, 1))
        direction = self._face.turn_inward(self._start, self._face.direction(self._face.metric), step)
        line = self._face.line(Purpose.SCOUT, self._start, math.inf, direction, step)
        self._agenda.plan(line, [min(step, line.high * self._rng.uniform(0.5, 1))])

    def _merge(self, carry: Array) -> None:
        self._carry = None
        direction = self._face.clip(self._x + carry) - self._x
        if direction.any():
            self._agenda.plan(self._face.line(Purpose.MERGE, self._x, self._value, direction, 1.0), [1.0])
        else:
            self._open()

    def _search(self, purpose: int, direction: Array, line_search: AdaptiveStep) -> None:
        face = self._face
        # Every held variable is tried twice in a stretch.
        self._release_credit += 2 * (face.n - face.free) / self._stretch()
        self._searching += 1
        line = face.line(purpose, self._x, self._value, direction, self._step)
        self._agenda.plan(line, line_search.first(line))

    def _probe(self) -> None:
        face, spacing = self._face, self._difference_step or self._adapted_spacing()
        line = face.line(Purpose.PROBE, self._x, self._value, face.unit_vector(), spacing)
        if min(line.high, -line.low) < spacing / 4:
            direction = face.turn_inward(self._x, line.direction, spacing)
            line = face.line(Purpose.PROBE, self._x, self._value, direction, spacing)
        self._agenda.plan(line, line.pair())

    def _adapted_spacing(self) -> float:
        """As long as a step, but long enough for the curvature to stand out from all rounding and noise."""
        blur = max(self._precision.resolution(self._value), _CANCELLATION * abs(self._value))
        visible = math.sqrt(_PROBE_SIGNAL * blur * self._face.metric.inverse_trace())
        return max(self._reach(), min(max(visible, self._precision.grain ** (1 / 3)), self._spacing))

    def _reach(self) -> float:
        """The typical length of a step."""
        metric = self._edge.metric or self._face.metric
        return self._step * math.sqrt(metric.inverse_trace() / (self._face.free or 1))

    def _stretch(self) -> int:
        """The number of searches over which progress is judged."""
        if self._edge.metric is not None:
            return _ONE_POINT.lines_per_variable * (self._face.free + 2) * 2
        return (
            self._line_search.lines_per_variable * (self._face.free + 2) if self._face.free else self._face.n
        )

    # Taking results

    def _observe_foreign(self, z: Array, value: float) -> None:
        self._agenda.remember(z)
        if value < self._value and (self._face.clip(z) == z).all():
            self._carry = self._verdict = None
            self._move(z, value)

    def _locate(self, line: Line, proposal: Array, z: Array) -> tuple[Array, float]:
        """The point that was evaluated instead of `proposal`, and its offset on the line."""
        # A bound that lost digits is still the bound.
        z = self._face.clip(np.where(self._face.touches(proposal), proposal, z))
        distance = float(np.linalg.norm(z - proposal))
        self._precision.see_rounding(distance)
        length = float(line.direction @ line.direction)
        offset = float((z - line.anchor) @ line.direction) / length if length else 0.0
        if line.purpose in (Purpose.PROBE, Purpose.CORRECTION) and distance > 0.1 * abs(offset):
            line.intact = False
        return z, offset

    def _improve(self, line: Line, offset: float, z: Array, value: float) -> None:
        """Take a point that is the best of its line so far."""
        if line.purpose != Purpose.SCOUT:
            if not self._estimator.searches and line.purpose == Purpose.PROBE:
                return  # the first stage estimates the Hessian at one point
            if line.value - line.gain > self._value:
                # Another line has moved on meanwhile. In many dimensions the two steps hardly interfere.
                missed = (offset - line.gain_offset) * line.direction
                if value < self._value:
                    missed += self._x - z
                self._carry = missed if self._carry is None else self._carry + missed
            line.gain, line.gain_offset = line.value - value, offset
        if value <= self._value:
            self._move(z, value)

    def _move(self, z: Array, value: float) -> None:
        self._x, self._value = z, value
        with one_blas_thread(self._face.n):
            if self._face.move_to(z):
                self._estimator.forget()
                if self._edge.metric is not None:
                    self._edge.begin()

    def _settle(self, line: Line) -> None:
        line.waiting -= 1
        if line.waiting:
            return
        with one_blas_thread(self._face.n):
            if line.purpose in (Purpose.SEARCH, Purpose.EDGE):
                self._continue_search(line)
            elif line.purpose in (Purpose.PROBE, Purpose.CORRECTION):
                self._learn(line)
            elif line.purpose == Purpose.SCOUT:
                self._failed_scouts += line.values == [math.inf]
            elif line.purpose == Purpose.RELEASE and line.intact and not self._face.free:
                self._rescale(_CORNER_SHRINKAGE / self._face.n)
                self._note_progress(line)

    def _learn(self, line: Line) -> None:
        face, estimator = self._face, self._estimator
        if face.free < face.n and any(
            u is not None and u[face.held].any() for u in (line.direction, line.cause)
        ):
            return
        curvature = blur = math.nan
        if line.intact and math.inf in line.values:
            self._spacing = min(self._spacing, line.step) / 2
        elif line.intact:
            self._spacing = min(2 * self._spacing, 1.0)
            curvature = line.parabola()[1]
            largest = max(abs(line.value), abs(line.values[0]), abs(line.values[1]))
            area = abs(line.offsets[0] * line.offsets[1])
            blur = 4 * self._precision.resolution(largest) / area if area else math.nan
        if not estimator.calibrated:
            if not (abs(curvature) > blur and 1e-100 < abs(curvature) < 1e100):
                if estimator.searches:
                    return
            else:
                # Without a Hessian to start from, the first curvature sets the scale of the metric.
                weight = abs(curvature) / face.metric.form(line.direction)
                face.scale(weight)
                self._step *= math.sqrt(weight)
                estimator.calibrated = True
        axis = estimator.learn(line, curvature, blur)
        if axis is not None:
            correction = face.line(Purpose.CORRECTION, self._x, self._value, axis, line.step)
            correction.cause, correction.cause_curvature = line.direction, line.cause_curvature
            self._agenda.plan(correction, correction.pair())

    def _continue_search(self, line: Line) -> None:
        at_edge = line.purpose == Purpose.EDGE
        line_search = _ONE_POINT if at_edge else self._line_search
        if line.intact:
            offset = line_search.following(line, self._precision.resolution(line.value))
            if offset is not None:
                self._agenda.plan(line, [offset])
                return
        self._searching -= 1
        if not line.intact:
            return
        failed = line.values[0] == math.inf
        if at_edge:
            self._edge.learn(line)
        # At an edge a failure says that the direction was wrong, not the length.
        if not (at_edge and failed) or self._edge.cornered:
            change = line_search.rescaling(line, self._face.free or 1)
            if not (change > 0 and line.gain == 0 and self._reach() > 1):
                # Lines that are open together all report on the same step.
                self._rescale(change / max(1.0, (self._searching + 1) / 4))
        self._edge.count(failed)
        self._note_progress(line)

    def _rescale(self, change: float) -> None:
        self._step *= math.exp(change)
        reach = self._reach()
        shortest = _SHORTEST_STEP * self._precision.grain
        if not shortest <= reach <= _LONGEST_STEP:
            self._step *= min(max(reach, shortest), _LONGEST_STEP) / reach
        if self._precision.noise and self._estimator.calibrated and self._edge.metric is None:
            self._step = max(self._step, 2 * math.sqrt(self._precision.noise))

    def _note_progress(self, line: Line) -> None:
        if line.values[0] < math.inf:
            self._convergence.add(line.values[0] - line.value)
        if len(self._convergence) < self._stretch():
            return
        free, estimator = self._face.free, self._estimator
        at_edge = self._edge.metric is not None
        situation = Situation(
            self._x,
            self._value,
            self._reach(),
            trusted=not free or (estimator.error < _TRUSTED and not at_edge),
            sloped=not free or at_edge,
            patience=2 + free * estimator.probes,
        )
        verdict = self._convergence.judge(situation)
        if verdict is not None:
            self._verdict = verdict.name
