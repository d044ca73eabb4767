"""The queue of stages: which of them a run has at present, and whose turn it is."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from vrpopt.core.events import Abandoned, Event, Measured, Measuring, Rescaled, Told
from vrpopt.core.protocol import Estimate, Method, State, Verdict
from vrpopt.core.state import pack, unpack
from vrpopt.methods.model import ModelPursuit
from vrpopt.problem.definition import Problem
from vrpopt.record import Record
from vrpopt.stages.measurement.stage import Measurement, is_measurement_due
from vrpopt.stages.polling.pace import Pace
from vrpopt.stages.polling.poll import Poll
from vrpopt.stages.polling.valley import ValleySearch
from vrpopt.stages.protocol import Stage
from vrpopt.stages.scaling import Scaling
from vrpopt.stages.search import Search


class StageQueue:
    """The first stage that has a point to ask gets the worker. The search comes last, and always has one.

    Checks begin and end only in `propose`. There the record is the same in a replay, however the results
    were grouped when they were told. Like its stages, the queue reads the record and never writes to it.
    """

    def __init__(self, problem: Problem, record: Record, rng: np.random.Generator) -> None:
        self._problem, self._record, self._rng = problem, record, rng
        self.search = Search(problem, record, rng)
        self._measurement: Measurement | None = None  # the latest
        self._check: Scaling | Poll | None = None  # A poll that was passed stays, and watches for gains.
        self._valley: ValleySearch | None = None  # It completes a poll that has found a kink.
        self._opening = True  # whether the first steps have yet to be checked
        self._claim: Verdict | None = None  # one that came and went while the method proposed
        self._was_refuted = False
        self._rescaled_from: int | None = None  # Steps were shortened from this id on, as yet unrecorded.
        self._pace = Pace.begin(len(record.told), problem.space.z_start)

    @property
    def _stages(self) -> list[Stage]:
        return [stage for stage in (self._measurement, self._valley, self._check, self.search) if stage]

    @property
    def method(self) -> Method:
        return self.search.method

    def catch_up(self) -> None:
        """Begin from all evaluations so far."""
        self._opening = not self._record.next_id
        for told in self._record.told:
            self.search.observe(told.id, told)
        if self._record.measuring or self._record.paused:
            self.follow(Measuring())

    def propose(self, id: int) -> bytes:
        """The key of a point that has been neither asked nor told."""
        while True:
            if not self._measurement or self._measurement.finished:
                self._advance()
            stage, key = next((each, key) for each in self._stages if (key := each.propose(id)) is not None)
            if stage is self.search:
                self._claim = self.search.passing_verdict
            if key not in self._record.used:
                return key
            stage.observe(id, self._record.used[key])

    def follow(self, event: Event) -> None:
        """Take in an event that has been added to the record."""
        if isinstance(event, Told | Abandoned):
            for stage in self._stages:
                if stage.observe(event.id, event if isinstance(event, Told) else None):
                    break
        elif isinstance(event, Rescaled):
            self._rescaled_from = None
        elif isinstance(event, Measuring):
            self._measurement = Measurement.begin(self._problem, self._record, self.search, self._rng)

    def transitions(self) -> Iterator[Rescaled | Measuring | Measured]:
        """The events that are due. Each must be recorded and followed before the next is taken."""
        if self._rescaled_from is not None:
            yield Rescaled(self._rescaled_from)
        if is_measurement_due(self._problem, self._record, self._measurement):
            yield Measuring()
        if self._record.measuring and self._measurement and self._measurement.finished:
            yield self._measurement.differences.finding

    def verdict(self) -> Verdict | None:
        """The method's, from when it has passed the test until a better point turns up."""
        return poll.verdict if (poll := self._passed) else None

    @property
    def reopened(self) -> bool:
        """Whether a verdict has been proved wrong, and no other has been confirmed since."""
        return self._check.refuted if isinstance(self._check, Poll) else self._was_refuted

    @property
    def no_effect(self) -> list[int]:
        return self._problem.space.free[poll.idle].tolist() if (poll := self._passed) else []

    def estimate(self) -> Estimate:
        return self.search.estimate()

    @property
    def finding(self) -> Measured | None:
        """What the latest measurement has found, or has found so far."""
        record, measurement = self._record, self._measurement
        return measurement.differences.finding if record.measuring and measurement else record.measured

    @property
    def awaits_results(self) -> bool:
        """Whether a further point would only stand in for one that is being evaluated."""
        return (
            next(stage for stage in self._stages if not stage.finished).waiting and not self._record.waiting
        )

    @property
    def _passed(self) -> Poll | None:
        poll, valley = self._check, self._valley
        if not isinstance(poll, Poll) or not poll.finished or poll.refuted or not poll.verdict:
            return None
        return poll if not poll.on_kink or (valley and valley.finished and not valley.gained) else None

    def _advance(self) -> None:
        """Where a check finds fault, the method starts again from the best point with measured steps."""
        problem, record, search, check = self._problem, self._record, self.search, self._check
        if problem.is_global:
            return  # It covers the box whatever the steps, and never has a verdict to test.
        if record.best is None or any(each and not each.finished for each in (check, self._valley)):
            return
        best = record.told[record.best]
        if isinstance(check, Scaling):
            search.start_again(check.stretch, record.told)
            self._check = self._claim = None
            self._rescaled_from = record.next_id if (check.stretch < 1).any() else None
        elif check and (check.refuted or (self._valley and self._valley.gained)):
            steps = check.stretch()
            if search.ceilings is None:
                search.ceilings = check.penalties.ceilings()
            search.start_again(np.maximum(steps, self._valley.steps) if self._valley else steps, [])
            self._check = self._claim = self._valley = None
            self._was_refuted, self._pace = True, Pace.begin(len(record.told), check.origin)
        elif check and check.on_kink and not self._valley:
            self._valley = ValleySearch.begin(check)
        elif check and check.verdict is None:
            self._check = self._valley = None
        elif verdict := search.verdict() or self._claim:
            if check is None or (check.verdict is Verdict.STALLED and verdict is not Verdict.STALLED):
                estimate, self._opening = search.estimate(), False
                self._claim = self._valley = None
                self._check = Poll.begin(problem, self._rng, verdict, record, estimate, search.steps)
                self._check.edge_is_known = search.ceilings is not None
        elif self._opening and (opening := self._opening_evaluations()) is not None:
            self._opening, self._check = False, Scaling.of(problem, opening, best)
        elif check is None and len(record.told) >= self._pace.due:
            self._check = self._review(best)

    def _review(self, best: Told) -> Poll | None:
        """A search can crawl along a valley without ever ending. The paper's methods are slow by nature."""
        problem, record, space = self._problem, self._record, self._problem.space
        point = space.scaled(np.frombuffer(best.key))
        crawl = self._pace.crawl(len(record.told), point, problem.sign * best.fun, space.z_start)
        if crawl is None or not isinstance(problem.method, ModelPursuit):
            return None
        return Poll.begin(problem, self._rng, None, record, self.search.estimate(), self.search.steps, crawl)

    def _opening_evaluations(self) -> list[Told] | None:
        """The start and one move for each variable, once all are in."""
        record, count = self._record, len(self._problem.space.free) + 1
        if record.next_id < count or min(record.pending, default=count) < count:
            return None
        asked = {told.id: told for told in record.told if told.id is not None and told.id < count}
        return [asked[id] for id in sorted(asked)]

    def state(self) -> State:
        parts = {name: part for name, part in vars(self).items() if name != "search"}
        return {"search": self.search.state(), "stages": pack(parts, self._outside)}

    def restore(self, state: State) -> None:
        vars(self).update(unpack(state["stages"], self._outside))
        self.search.restore(state["search"])

    @property
    def _outside(self) -> dict[str, Any]:
        problem = self._problem
        parts = {"problem": problem, "space": problem.space, "record": self._record, "rng": self._rng}
        return parts | {"search": self.search}
