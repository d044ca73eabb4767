"""A method's search, with its first steps checked and its verdict tested by evaluations."""

from __future__ import annotations

from typing import Any

import numpy as np

from vrpopt.core.events import Told
from vrpopt.core.protocol import Method, State, Verdict
from vrpopt.core.state import pack, unpack
from vrpopt.methods.model import ModelPursuit
from vrpopt.problem.definition import Problem
from vrpopt.record import Record
from vrpopt.stages.polling.pace import Pace
from vrpopt.stages.polling.poll import Poll
from vrpopt.stages.polling.valley import RidgeSearch
from vrpopt.stages.scaling import StepCheck
from vrpopt.stages.search import Dispatcher


class CheckedSearch:
    """Where either check finds fault, the method starts again from the best point with measured steps.

    Checks begin and end only in `propose`. There the record is the same in a replay, however the results
    were grouped when they were told. Workers that a check cannot use get the method's points.
    """

    def __init__(self, problem: Problem, record: Record, rng: np.random.Generator) -> None:
        self._problem, self._record, self._rng = problem, record, rng
        self.dispatcher = Dispatcher(problem, record, rng)
        self._opening = True  # whether the first steps have yet to be checked
        self._check: StepCheck | Poll | None = None  # A poll that was passed stays, and watches for gains.
        self._claim: Verdict | None = None  # one that came and went while the method proposed
        self._was_refuted = False
        self.rescaled_from: int | None = None  # Steps were shortened from this id on, as yet unrecorded.
        self._ridge: RidgeSearch | None = None  # It completes a poll that has found a crease.
        self._on_floor: Method | None = None
        self._pace = Pace.begin(len(record.told), problem.space.z_start)

    def catch_up(self) -> None:
        self._opening = not self._record.next_id
        for told in self._record.told:
            self.dispatcher.observe(told)

    def propose(self, id: int) -> bytes:
        """The key of a point that has been neither asked nor told."""
        used = self._record.used
        while (check := self._current_check()) and (key := check.next_point(id)) is not None:
            if key not in used:
                return key
            check.observe(id, used[key])
        while self._ridge and self._on_floor and (key := self._ridge.next_point(id, self._on_floor)):
            if key not in used:
                return key
            self._ridge.observe(id, used[key], self._on_floor)
        key = self.dispatcher.propose(id)
        self._claim = self.dispatcher.passing_verdict
        return key

    def observe(self, told: Told) -> None:
        if not self._offer(told.id, told):
            self.dispatcher.observe(told)

    def abandon(self, id: int) -> None:
        if not self._offer(id, None):
            self.dispatcher.abandon(id)

    def _offer(self, id: int | None, told: Told | None) -> bool:
        """Whether a check had asked for this point."""
        if self._ridge and self._on_floor and self._ridge.observe(id, told, self._on_floor):
            return True
        return bool(self._check and self._check.observe(id, told))

    def verdict(self) -> Verdict | None:
        """The method's, from when it has passed the test until a better point turns up."""
        return poll.verdict if (poll := self._passed) else None

    @property
    def reopened(self) -> bool:
        return self._check.refuted if isinstance(self._check, Poll) else self._was_refuted

    @property
    def no_effect(self) -> list[int]:
        return self._problem.space.free[poll.idle].tolist() if (poll := self._passed) else []

    @property
    def waiting(self) -> bool:
        """Whether a check can go no further until its results are in."""
        return any(check and check.waiting for check in (self._check, self._ridge))

    @property
    def _passed(self) -> Poll | None:
        poll, ridge = self._check, self._ridge
        if not isinstance(poll, Poll) or not poll.finished or poll.refuted or not poll.verdict:
            return None
        return poll if not poll.on_crease or (ridge and ridge.finished and not ridge.gained) else None

    def _current_check(self) -> StepCheck | Poll | None:
        problem, record, dispatcher, check = self._problem, self._record, self.dispatcher, self._check
        if problem.is_global:
            return None  # It covers the box whatever the steps, and never has a verdict to test.
        if record.best is None or any(each and not each.finished for each in (check, self._ridge)):
            return check
        best = record.told[record.best]
        if isinstance(check, StepCheck):
            dispatcher.start_again(check.stretch, record.told)
            self._check = self._claim = None
            self.rescaled_from = record.next_id if (check.stretch < 1).any() else None
        elif check and (check.refuted or (self._ridge and self._ridge.gained)):
            steps = check.stretch()
            if dispatcher.ceilings is None:
                dispatcher.ceilings = check.cliffs.ceilings()
            dispatcher.start_again(np.maximum(steps, self._ridge.steps) if self._ridge else steps, [])
            self._check = self._claim = self._ridge = self._on_floor = None
            self._was_refuted, self._pace = True, Pace.begin(len(record.told), check.origin)
        elif check and check.on_crease and not self._ridge:
            self._ridge = RidgeSearch.begin(check)
            self._on_floor = self._ridge.new_method()
        elif check and check.verdict is None:
            self._check = self._ridge = self._on_floor = None
        elif verdict := dispatcher.verdict() or self._claim:
            if check is None or (check.verdict is Verdict.STALLED and verdict is not Verdict.STALLED):
                estimate, self._opening = dispatcher.estimate(), False
                self._claim = self._ridge = self._on_floor = None
                self._check = Poll.begin(problem, self._rng, verdict, record, estimate, dispatcher.steps)
                self._check.edge_is_known = dispatcher.ceilings is not None
        elif self._opening and (opening := self._opening_evaluations()) is not None:
            self._opening, self._check = False, StepCheck.of(problem, opening, best)
        elif check is None and len(record.told) >= self._pace.due:
            self._check = self._review(best)
        return self._check

    def _review(self, best: Told) -> Poll | None:
        """A search can crawl along a ridge without ever ending. The paper's methods are slow by nature."""
        problem, record, space = self._problem, self._record, self._problem.space
        point = space.scaled(np.frombuffer(best.key))
        crawl = self._pace.crawl(len(record.told), point, problem.sign * best.fun, space.z_start)
        if crawl is None or not isinstance(problem.method, ModelPursuit):
            return None
        return Poll.begin(
            problem, self._rng, None, record, self.dispatcher.estimate(), self.dispatcher.steps, crawl
        )

    def _opening_evaluations(self) -> list[Told] | None:
        """The start and one move for each variable, once all are in."""
        record, count = self._record, len(self._problem.space.free) + 1
        if record.next_id < count or min(record.pending, default=count) < count:
            return None
        asked = {told.id: told for told in record.told if told.id is not None and told.id < count}
        return [asked[id] for id in sorted(asked)]

    def state(self) -> State:
        checks = [self._opening, self._check, self._claim, self._was_refuted, self._ridge, self._pace]
        return {
            "dispatcher": self.dispatcher.state(),
            "checks": pack(checks, self._outside),
            "on floor": self._on_floor and self._on_floor.state(),
        }

    def restore(self, state: State) -> None:
        checks = unpack(state["checks"], self._outside)
        self._opening, self._check, self._claim, self._was_refuted, self._ridge, self._pace = checks
        if self._ridge:
            self._on_floor = self._ridge.new_method()
            self._on_floor.restore(state["on floor"])
        self.dispatcher.restore(state["dispatcher"])

    @property
    def _outside(self) -> dict[str, Any]:
        return {"problem": self._problem, "rng": self._rng}
