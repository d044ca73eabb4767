"""Alternates between probes in new directions, and steps in the span of all moves so far."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vrpopt.core.penalties import PENALTY_GAP
from vrpopt.core.protocol import Array, Task
from vrpopt.core.state import saved
from vrpopt.methods.model.numerics import length
from vrpopt.methods.model.strategies.subspace.bounds import within_bounds
from vrpopt.methods.model.strategies.subspace.directions import Directions
from vrpopt.methods.model.strategies.subspace.evidence import Evidence
from vrpopt.methods.model.strategies.subspace.step import Step, Subproblem
from vrpopt.methods.model.strategies.subspace.whitening import Whitening
from vrpopt.methods.model.strategies.subspace.zones import Zones

PROBES_PER_STEP = 2  # With more, the slopes go stale before they are used; with fewer, steps find no news.
REFIT_SHARE = 0.02  # A fit waits for this share of new points, since fewer change too little to pay for it.
# A probe is short enough to be linear, and its effect is this many times the noise if its limit allows.
PROBE_SIZE, NOISE_MARGIN, MAX_PROBE_SIZE = 0.02, 10.0, 0.3
LEAST_PROBE_SHARE = 1e-2  # Failures shorten a probe no further, or it would be lost in rounding.
PEAK = 3.0  # The largest change in a random move is about this many times its size.
FIRST_RADIUS = 0.1
LEAST_RADIUS = 0.03  # A step that misses from closer than this lacks slopes, which a shorter one cannot mend.
POOR_RATIO, GOOD_RATIO, SHRINKING, GROWTH = 0.1, 0.5, 0.7, 2.0
SPARE_RADII = (1.0, 0.4, 2.5)  # Workers try one model's steps at these multiples of the radius.
# A step is worth more than a probe if it promises the first share of the value. The longer the probes have
# gone on, the less will do, down to the second share.
WORTHWHILE, SETTLED = 0.05, 1e-4
LAST_MISSES = 3  # With no direction left, so many misses show that the slopes need the full method.
# In a share s of the directions an effect costs 1/s of the roughness, so the prior deserves the weight s.
# This multiple of it halves the roughness of the first field that fits, for a tenth more evaluations.
LEAST_WEIGHT = 2.0
AIMED_MISFIT = 0.8  # This share of the expected misfit leaves a step room to fall short and still fit.
MAX_ROUGHNESS = 2.0  # Beyond this multiple of a prior draw's, random directions cost the prior too much.


@saved
@dataclass(frozen=True)
class _Promise:
    point: Array
    size: float
    gain: float
    weight: float
    value: float  # This is the centre's, at that weight.
    least_radius: float
    is_spare: bool


@saved
class SubspaceDescent:
    def __init__(self, task: Task, rng: np.random.Generator) -> None:
        self.whitening = Whitening(task)
        self.evidence: Evidence | None = None
        self.centre = 0  # This is a row of the evidence.
        self.expected_misfit = 0.0  # The run sets this.
        self.is_spent = False  # Every direction has been probed, and the steps have no more to gain.
        self._task, self._directions = task, Directions(self.whitening, rng)
        self._pending: dict[int, _Promise | Array | None] = {}  # A probe has its direction.
        self._subproblem: Subproblem | None = None
        self._weight, self._radius, self._probe_share = 0.0, FIRST_RADIUS, 1.0
        self._count_at_fit = self._probes = self._failures = self._misses = 0
        self._sizes: list[float] = []  # These are of the steps that have been taken from the latest fit.
        self._is_start_asked = False

    def propose(self, id: int) -> Array:
        evidence = self.evidence
        if evidence is None and not self._is_start_asked:
            self._is_start_asked, self._pending[id] = True, None
            return self._task.start.copy()
        if evidence is not None and evidence.points.rank:
            if (evidence.is_complete or self._probes >= PROBES_PER_STEP) and (step := self._step(evidence)):
                self._pending[id], self._probes = step, 0
                self._sizes.append(step.size)
                return step.point
            is_awaited = any(isinstance(each, _Promise) for each in self._pending.values())
            self.is_spent = evidence.is_complete and not is_awaited
        return self._probe(id)

    def observe(self, id: int | None, z: Array, residuals: Array | None) -> None:
        """Takes the data's residuals, or None for a failure."""
        trial, evidence = None if id is None else self._pending.pop(id, None), self.evidence
        if evidence and residuals is not None and is_penalty(evidence, residuals):
            residuals = None
        if residuals is None:
            self._failures += 1
        elif evidence:
            evidence.add(self.whitening.whitened(z), residuals)
        else:
            self.evidence = Evidence(self.whitening, self.whitening.whitened(z), residuals)
        if evidence and isinstance(trial, _Promise):
            values = evidence.values(trial.weight)
            value = math.inf if residuals is None else values[-1]
            self._judge(evidence, trial, (trial.value - value) / trial.gain)
            self.centre = int(values.argmin())
        elif evidence and trial is not None:
            # Failures that strike at random must not wear the probes down.
            factor = 1 / GROWTH if residuals is None else GROWTH**2
            self._probe_share = min(max(self._probe_share * factor, LEAST_PROBE_SHARE), 1)

    def abandon(self, id: int) -> None:
        self._pending.pop(id, None)

    def _probe(self, id: int) -> Array:
        evidence, whitening = self.evidence, self.whitening
        if evidence is None:
            centre = whitening.whitened(self._task.start)
            size = min(PROBE_SIZE * GROWTH ** min(self._failures, 10), 1)
        else:
            centre, size = evidence.point(self.centre), self._probe_share * probe_size(evidence)
        pending = [each for each in self._pending.values() if isinstance(each, np.ndarray)]
        direction = self._pending[id] = self._directions.draw(
            evidence.points if evidence else None, centre, pending
        )
        self._probes += 1
        origin, changes = whitening.unbounded(centre), whitening.changes(direction)
        move = whitening.units * changes * (PEAK * size / abs(changes).max())
        # At a bound, one of the two senses may keep more of the move.
        ends = [within_bounds(whitening, origin + sign * move) for sign in (1, -1)]
        forward, backward = (length(end - origin) for end in ends)
        return ends[backward > 1.1 * forward]

    def _step(self, evidence: Evidence) -> _Promise | None:
        if evidence.count - self._count_at_fit > (
            0 if evidence.is_complete else REFIT_SHARE * evidence.count
        ):
            self._refit(evidence)
        subproblem, turn = self._subproblem, len(self._sizes)
        if subproblem is None or self._misses >= LAST_MISSES or turn == len(SPARE_RADII):
            return None
        worthwhile = 0 if evidence.is_complete else WORTHWHILE * (PROBES_PER_STEP / self._probes) ** 2
        least = max(worthwhile, SETTLED) * evidence.values(self._weight)[self.centre]
        if (whole := subproblem.step(self._weight, math.inf).promise) > least:
            step = subproblem.step(
                self._weight, SPARE_RADII[turn] * (self._sizes[0] if turn else self._radius)
            )
            if any(SHRINKING * size < step.size < size / SHRINKING for size in self._sizes):
                return None
            promise = self._within_bounds(evidence, subproblem, step)
            if promise.gain * whole > least * step.promise > 0:
                return promise
        if self._probes > PROBES_PER_STEP:
            self._begin_zones()
        return None

    def _within_bounds(self, evidence: Evidence, subproblem: Subproblem, step: Step) -> _Promise:
        whitening, basis, weight = self.whitening, evidence.points.basis, self._weight
        centre, move, gain = evidence.point(self.centre), step.move @ basis[: len(step.move)], step.promise
        free = whitening.unbounded(centre + move)
        point = within_bounds(whitening, free, subproblem.stiffness(basis, weight + step.damping))
        if (point != free).any():
            move = whitening.whitened(point) - centre
            roughening = move @ (whitening.weighed * (2 * centre + move))
            gain = -subproblem.misfit_change(basis @ move) - weight * float(roughening)
        # A move of a few variables has a small size, however far they go.
        least = LEAST_RADIUS * min(float(PEAK * step.size / abs(whitening.changes(move)).max()), 1)
        value = float(evidence.values(weight)[self.centre])
        return _Promise(point, step.size, gain, weight, value, least, is_spare=bool(self._sizes))

    def _refit(self, evidence: Evidence) -> None:
        self._count_at_fit, self._sizes, self._subproblem = evidence.count, [], None
        least = min(LEAST_WEIGHT * evidence.share, 1)
        self.centre = int(evidence.values(max(self._weight, least)).argmin())
        offset = evidence.points.basis @ (self.whitening.weighed * evidence.point(self.centre))
        residuals = evidence.residuals.coordinates[self.centre]
        try:
            slopes = evidence.slopes(self.centre)
            self._subproblem = Subproblem.of(slopes, residuals, offset, evidence.metric, self._task.n)
        except np.linalg.LinAlgError:
            return  # Probes go on, and the next fit has more to work with.
        self._weight = self._subproblem.weight(least, AIMED_MISFIT * self.expected_misfit)
        roughness, misfit = evidence.roughness[self.centre], evidence.misfits[self.centre]
        is_rough = roughness > MAX_ROUGHNESS * self._task.n and self._weight * roughness > misfit
        if is_rough or evidence.misfits.min() <= self.expected_misfit:
            self._begin_zones()
        if zones := self._directions.zones:
            zones.learn(evidence.points.basis, self._subproblem, self._weight)

    def _begin_zones(self) -> None:
        """Once the data fit, or the prior stands in the way of that, what is left to gain is smoothness."""
        self._directions.zones = self._directions.zones or Zones(self.whitening)

    def _judge(self, evidence: Evidence, promise: _Promise, ratio: float) -> None:
        size, self._count_at_fit = promise.size, 0
        if ratio >= POOR_RATIO:
            self._radius = max(self._radius, size * (GROWTH if ratio > GOOD_RATIO else 1))
        elif not promise.is_spare:
            self._radius = max(SHRINKING * size, 0 if ratio == -math.inf else promise.least_radius)
            self._misses += evidence.is_complete


def probe_size(evidence: Evidence) -> float:
    return min(max(PROBE_SIZE, NOISE_MARGIN * evidence.kriging.noise_size), MAX_PROBE_SIZE)


def is_penalty(evidence: Evidence, residuals: Array) -> bool:
    return bool(residuals @ residuals > PENALTY_GAP * (evidence.misfits.max() + len(residuals)))
