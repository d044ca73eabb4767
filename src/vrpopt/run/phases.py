"""The phases of a run behind one face: the checked search, and the measurement at its best point."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from vrpopt.core.events import Abandoned, Event, Measured, Measuring, Rescaled, Told
from vrpopt.core.points import key_of
from vrpopt.core.protocol import Array, Estimate, Method, Observation, State, Verdict
from vrpopt.core.state import pack, unpack
from vrpopt.problem.definition import Problem
from vrpopt.record import Record
from vrpopt.run.search import CheckedSearch
from vrpopt.stages.measurement.coordinates import LocalCoordinates, covers
from vrpopt.stages.measurement.hessian import HessianMeasurement
from vrpopt.stages.measurement.jacobian import JacobianMeasurement
from vrpopt.stages.measurement.reserve import is_at_reserve


class Phases:
    """The run calls this as it would a method, and need not know which phase a point belongs to.

    A measurement has a method's `propose`, `observe` and `abandon`, with points in the user's units. The
    search sees those points as foreign. Like the dispatcher, this reads the record and never writes to it.
    """

    def __init__(self, problem: Problem, record: Record, rng: np.random.Generator) -> None:
        self._problem, self._record, self._rng = problem, record, rng
        self._search = CheckedSearch(problem, record, rng)
        self._measurement: HessianMeasurement | JacobianMeasurement | None = None  # the latest

    @property
    def method(self) -> Method:
        return self._search.dispatcher.method

    def catch_up(self) -> None:
        """Begin from all evaluations so far."""
        self._search.catch_up()
        if self._record.measuring or self._record.paused:
            self._begin_measurement()

    def propose(self, id: int) -> bytes:
        """The key of a point that has been neither asked nor told."""
        while self._record.measuring and self._measurement and not self._measurement.finished:
            x = self._measurement.propose(id)
            if key_of(x) not in self._record.used:
                return key_of(x)
            self._measurement.observe(id, Observation.plain(x, math.nan))
        return self._search.propose(id)

    def follow(self, event: Event) -> None:
        """Take in an event that has been added to the record."""
        if isinstance(event, Told):
            if self._measurement:
                observation = self._search.dispatcher.observation(np.frombuffer(event.key), event)
                self._measurement.observe(event.id, observation)
            self._search.observe(event)
        elif isinstance(event, Abandoned):
            if self._measurement:
                self._measurement.abandon(event.id)
            self._search.abandon(event.id)
        elif isinstance(event, Rescaled):
            self._search.rescaled_from = None
        elif isinstance(event, Measuring):
            self._begin_measurement()

    def transitions(self) -> Iterator[Rescaled | Measuring | Measured]:
        """The changes of phase that are due. Each must be recorded and followed before the next is taken."""
        if self._search.rescaled_from is not None:
            yield Rescaled(self._search.rescaled_from)
        if self._is_measurement_due():
            yield Measuring()
        if self._record.measuring and self._measurement and self._measurement.finished:
            yield self._measurement.finding

    def verdict(self) -> Verdict | None:
        return self._search.verdict()

    @property
    def reopened(self) -> bool:
        """Whether a verdict has been proved wrong, and no other has been confirmed since."""
        return self._search.reopened

    @property
    def no_effect(self) -> list[int]:
        return self._search.no_effect

    def estimate(self) -> Estimate:
        return self._search.dispatcher.estimate()

    @property
    def finding(self) -> Measured | None:
        """What the latest measurement has found, or has found so far."""
        record = self._record
        return self._measurement.finding if record.measuring and self._measurement else record.measured

    @property
    def awaits_results(self) -> bool:
        """Whether a further point would only stand in for one that is being evaluated."""
        record, measurement = self._record, self._measurement
        waiting = measurement.waiting if record.measuring and measurement else self._search.waiting
        return bool(waiting and not record.waiting)

    def state(self) -> State:
        state = {"search": self._search.state()}
        if self._measurement is None:
            return state
        local = self._measurement.local
        return state | {"x": local.x.copy(), "measurement": pack(self._measurement, self._outside(local))}

    def restore(self, state: State) -> None:
        self._search.restore(state["search"])
        if "measurement" in state:
            local = LocalCoordinates(self._problem, state["x"])
            self._measurement = unpack(state["measurement"], self._outside(local))

    def _outside(self, local: LocalCoordinates) -> dict[str, Any]:
        return {"local": local, "problem": self._problem, "rng": self._rng}

    def _begin_measurement(self) -> None:
        problem, record = self._problem, self._record
        assert record.best is not None
        best = record.told[record.best]
        local = LocalCoordinates(problem, np.frombuffer(best.key))
        if problem.is_fit and best.outputs is not None:
            earlier: list[tuple[Array, Array]] = [
                (np.frombuffer(told.key), told.outputs.ravel())
                for told in record.told
                if told.outputs is not None and not told.failed
            ]
            self._measurement = JacobianMeasurement(problem, local, best.outputs.ravel(), earlier)
        else:
            self._measurement = HessianMeasurement(local, problem.sign, self.estimate(), self._rng)

    def _is_measurement_due(self) -> bool:
        """Only a best point from elsewhere calls for another: a measurement must not chase its own."""
        record, measurement = self._record, self._measurement
        if not (record.limits.measure_hess and record.feasible):
            return False
        assert record.best is not None
        best = record.told[record.best]
        if record.measuring and measurement:
            is_own = best.id is not None and best.id >= record.first_measuring_id
            return not (is_own or measurement.covers(np.frombuffer(best.key)))
        if not (
            record.at_target or ((record.verdict or is_at_reserve(self._problem, record)) and not record.flat)
        ):
            return False
        if record.measured is None:
            return True
        is_later = record.best >= record.told_when_measured
        return is_later and not covers(self._problem, record.measured, np.frombuffer(best.key))
