"""The measurement of a Hessian, or of a fit's Jacobian, as a stage of a run."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vrpopt.core.events import Told
from vrpopt.core.points import key_of
from vrpopt.core.protocol import Estimate, Observation
from vrpopt.core.state import saved
from vrpopt.problem.definition import Problem
from vrpopt.record import Record
from vrpopt.stages.measurement.coordinates import LocalCoordinates, covers
from vrpopt.stages.measurement.hessian import HessianMeasurement
from vrpopt.stages.measurement.jacobian import JacobianMeasurement
from vrpopt.stages.measurement.responses import Responses
from vrpopt.stages.noise_level import NoiseLevel
from vrpopt.stages.reserve import is_at_reserve
from vrpopt.stages.search import Search


@saved
@dataclass
class Measurement:
    """It rests while `measure_hess` is off. The search sees its points as ones that nobody asked for."""

    record: Record
    search: Search
    differences: HessianMeasurement | JacobianMeasurement

    @classmethod
    def begin(cls, problem: Problem, record: Record, search: Search, rng: np.random.Generator) -> Measurement:
        assert record.best is not None
        best = record.told[record.best]
        local, estimate = LocalCoordinates(problem, np.frombuffer(best.key)), search.estimate()
        if search.is_in_subspace:
            estimate = Estimate(np.eye(len(problem.space.free)))
        noise = NoiseLevel.at_best(problem, record, estimate)
        if not problem.is_fit or best.outputs is None:
            return cls(record, search, HessianMeasurement(local, estimate, noise, rng))
        at = Responses(problem, local, problem.modelled(best))
        return cls(record, search, JacobianMeasurement(at, estimate, noise, rng, thorough=True))

    @property
    def finished(self) -> bool:
        return self.differences.finished or not self.record.measuring

    @property
    def waiting(self) -> bool:
        return not self.finished and self.differences.waiting

    def propose(self, id: int) -> bytes | None:
        while not self.finished:
            x = self.differences.propose(id)
            if key_of(x) not in self.record.used:
                return key_of(x)
            self.differences.observe(id, Observation.plain(x, math.nan))
        return None

    def observe(self, id: int | None, told: Told | None) -> bool:
        if told is not None:
            self.differences.observe(id, self.search.observation(np.frombuffer(told.key), told))
        elif id is not None:
            self.differences.abandon(id)
        return False


def is_measurement_due(problem: Problem, record: Record, running: Measurement | None) -> bool:
    """Only a best point from elsewhere calls for another: a measurement must not chase its own."""
    if record.agreement.is_early:
        return False  # It would cost more than the whole search.
    if not (record.limits.measure_hess and record.feasible) or record.sampling:
        return False
    assert record.best is not None
    best = record.told[record.best]
    if record.measuring and running:
        is_own = best.id is not None and best.id >= record.first_measuring_id
        return not (is_own or running.differences.covers(np.frombuffer(best.key)))
    if len(record.told) >= (record.limits.max_evals or math.inf) and not record.verdict:
        return False  # A larger budget would otherwise go to it before the search has ended.
    if not (record.at_target or ((record.verdict or is_at_reserve(problem, record)) and not record.flat)):
        return False
    if record.measured is None:
        return True
    is_later = record.best >= record.told_when_measured
    return is_later and not covers(problem, record.measured, np.frombuffer(best.key))
