"""Alternates between probes in new random directions, and steps in the span of all moves so far."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vrpopt.core.penalties import PENALTY_GAP
from vrpopt.core.protocol import Array, Task
from vrpopt.core.state import saved
from vrpopt.methods.model.numerics import length
from vrpopt.methods.model.strategies.subspace.directions import Directions
from vrpopt.methods.model.strategies.subspace.evidence import Evidence
from vrpopt.methods.model.strategies.subspace.step import Step, Subproblem
from vrpopt.methods.model.strategies.subspace.whitening import Whitening

PROBES_PER_STEP = 2  # With more, the slopes go stale before they are used; with fewer, steps find no news.
REFIT_SHARE = 0.02  # A fit waits for this share of new points, since fewer change too little to pay for it.
# A probe is short enough to be linear, and its effect is this many times the noise if its limit allows.
PROBE_SIZE, NOISE_MARGIN, MAX_PROBE_SIZE = 0.02, 10.0, 0.3
FIRST_RADIUS = 0.1
LEAST_RADIUS = 0.03  # A step that misses from closer than this lacks slopes, which a shorter one cannot mend.
POOR_RATIO, GOOD_RATIO, SHRINKING, GROWTH = 0.1, 0.5, 0.7, 2.0
SPARE_RADII = (1.0, 0.4, 2.5)  # Workers try one model's steps at these multiples of the radius.
WORTHWHILE = 0.05  # A step is taken if it promises this share of the value. Otherwise a probe is worth more.
SETTLED = 1e-4  # Once no direction is left to probe, a step that promises this share is still taken.
LAST_MISSES = 3  # After so many of those have missed, the slopes need the full method's geometry steps.
# In a share s of the directions an effect costs 1/s of the roughness, so the prior deserves the weight s.
# This multiple of it halves the roughness of the first field that fits, for a tenth more evaluations.
LEAST_WEIGHT = 2.0
AIMED_MISFIT = 0.8  # This is for each reading. It leaves a step room to fall short and still fit.


@saved
@dataclass(frozen=True)
class _Promise:
    step: Step
    weight: float
    value: float  # This is the centre's, at that weight.
    is_spare: bool


@saved
class SubspaceDescent:
    def __init__(self, task: Task, rng: np.random.Generator) -> None:
        self.whitening = Whitening(task)
        self.evidence: Evidence | None = None
        self.centre = 0  # This is a row of the evidence.
        self.expected_misfit = 0.0  # The run sets this.
        self.is_spent = False  # Every direction has been probed, and the steps have no more to gain.
        self._task, self._rng, self._directions = task, rng, Directions(self.whitening, rng)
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
            is_complete = evidence.points.rank == self._task.n
            if (is_complete or self._probes >= PROBES_PER_STEP) and (promise := self._step(evidence)):
                self._pending[id], self._probes = promise, 0
                move = promise.step.move @ evidence.points.basis[: len(promise.step.move)]
                return self.whitening.point(evidence.point(self.centre) + move)
            self.is_spent = is_complete and not any(
                isinstance(each, _Promise) for each in self._pending.values()
            )
        return self._probe(id)

    def observe(self, id: int | None, z: Array, residuals: Array | None) -> None:
        """Takes the data's residuals, or None for a failure."""
        trial, evidence = None if id is None else self._pending.pop(id, None), self.evidence
        if evidence and residuals is not None and self._is_penalty(evidence, residuals):
            residuals = None
        if residuals is None:
            self._failures += 1
        elif evidence:
            evidence.add(self.whitening.whitened(z), residuals)
        else:
            self.evidence = Evidence(self.whitening, self.whitening.whitened(z), residuals)
        if isinstance(trial, _Promise):
            assert evidence is not None
            value = math.inf if residuals is None else self._values(evidence, trial.weight)[-1]
            self._judge(trial, (trial.value - value) / trial.step.promise)
        elif trial is not None and evidence:
            # Failures that strike at random must not wear the probes down.
            self._probe_share = (
                self._probe_share / GROWTH if residuals is None else min(self._probe_share * GROWTH**2, 1)
            )

    def abandon(self, id: int) -> None:
        self._pending.pop(id, None)

    def _probe(self, id: int) -> Array:
        evidence, task = self.evidence, self._task
        pending = [each for each in self._pending.values() if isinstance(each, np.ndarray)]
        if evidence is None:
            centre, size = self.whitening.whitened(task.start), min(PROBE_SIZE * GROWTH**self._failures, 1)
        else:
            noise = NOISE_MARGIN * evidence.kriging.noise_size
            centre, size = (
                evidence.point(self.centre),
                self._probe_share * min(max(PROBE_SIZE, noise), MAX_PROBE_SIZE),
            )
        direction = self._pending[id] = self._directions.draw(evidence, centre, pending)
        self._probes += 1
        move = direction * (size * task.n**0.5 / length(self.whitening.changes(direction)))
        # At a bound, one of the two senses may keep more of the move.
        ends = [self.whitening.point(centre + sign * move) for sign in (1, -1)]
        origin = self.whitening.point(centre)
        forward, backward = (length(end - origin) for end in ends)
        return ends[backward > 1.1 * forward]

    def _step(self, evidence: Evidence) -> _Promise | None:
        is_complete = evidence.points.rank == self._task.n
        if evidence.count - self._count_at_fit > (0 if is_complete else REFIT_SHARE * evidence.count):
            self._refit(evidence)
        if (
            self._subproblem is None
            or self._misses >= LAST_MISSES
            or (turn := len(self._sizes)) == len(SPARE_RADII)
        ):
            return None
        radius = SPARE_RADII[turn] * (self._sizes[0] if turn else self._radius)
        step, value = (
            self._subproblem.step(self._weight, radius),
            self._values(evidence, self._weight)[self.centre],
        )
        whole = self._subproblem.step(self._weight, math.inf)
        is_repeat = any(SHRINKING < step.size / size < 1 / SHRINKING for size in self._sizes)
        if (
            is_repeat
            or not whole.promise > (SETTLED if is_complete else WORTHWHILE) * value
            or not step.promise > 0
        ):
            return None
        self._sizes.append(step.size)
        return _Promise(step, self._weight, float(value), is_spare=turn > 0)

    def _refit(self, evidence: Evidence) -> None:
        self._count_at_fit, self._sizes, self._subproblem = evidence.count, [], None
        least = min(LEAST_WEIGHT * evidence.share, 1)
        self.centre = int(self._values(evidence, max(self._weight, least)).argmin())
        offset = evidence.points.basis @ (self.whitening.weighed * evidence.point(self.centre))
        try:
            slopes = evidence.slopes(self.centre)
            residuals = evidence.residuals.coordinates[self.centre]
            self._subproblem = Subproblem.of(slopes, residuals, offset, evidence.metric)
        except np.linalg.LinAlgError:
            return  # Probes go on, and the next fit has more to work with.
        self._weight = self._subproblem.weight(least, AIMED_MISFIT * self.expected_misfit)

    def _judge(self, promise: _Promise, ratio: float) -> None:
        assert self.evidence is not None
        size, self._count_at_fit = promise.step.size, 0
        if ratio >= POOR_RATIO:
            self._radius = max(self._radius, size * (GROWTH if ratio > GOOD_RATIO else 1))
        elif not promise.is_spare:
            self._radius = SHRINKING * size if ratio == -math.inf else max(SHRINKING * size, LEAST_RADIUS)
            self._misses += self.evidence.points.rank == self._task.n

    def _is_penalty(self, evidence: Evidence, residuals: Array) -> bool:
        return bool(residuals @ residuals > PENALTY_GAP * (evidence.misfits.max() + len(residuals)))

    @staticmethod
    def _values(evidence: Evidence, weight: float) -> Array:
        return evidence.misfits + weight * evidence.roughness
