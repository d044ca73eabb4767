"""A method's search, with its first steps checked and its verdict tested by evaluations."""

from __future__ import annotations

from typing import Any

import numpy as np

from vrpopt.methods.protocol import State, Verdict
from vrpopt.methods.state import pack, unpack
from vrpopt.problem.definition import Problem
from vrpopt.run.dispatch import Dispatcher
from vrpopt.run.events import Told
from vrpopt.run.record import Record
from vrpopt.run.scales.opening import StepCheck
from vrpopt.run.scales.poll import Poll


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
        key = self.dispatcher.propose(id)
        self._claim = self.dispatcher.passing_verdict
        return key

    def observe(self, told: Told) -> None:
        if not (self._check and self._check.observe(told.id, told)):
            self.dispatcher.observe(told)

    def abandon(self, id: int) -> None:
        if not (self._check and self._check.observe(id, None)):
            self.dispatcher.abandon(id)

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
        return self._check is not None and self._check.waiting

    @property
    def _passed(self) -> Poll | None:
        poll = self._check
        return poll if isinstance(poll, Poll) and poll.finished and not poll.refuted else None

    def _current_check(self) -> StepCheck | Poll | None:
        problem, record, dispatcher, check = self._problem, self._record, self.dispatcher, self._check
        if record.best is None or (check and not check.finished):
            return check
        best = record.told[record.best]
        if isinstance(check, StepCheck):
            dispatcher.start_again(check.stretch, record.told)
            self._check = self._claim = None
        elif check and check.refuted:
            dispatcher.start_again(check.stretch(dispatcher.steps), [])
            self._check, self._claim, self._was_refuted = None, None, True
        elif verdict := dispatcher.verdict() or self._claim:
            if check is None or (check.verdict is Verdict.STALLED and verdict is not Verdict.STALLED):
                estimate, self._opening, self._claim = dispatcher.estimate(), False, None
                self._check = Poll.begin(problem, self._rng, verdict, record, estimate, dispatcher.steps)
        elif self._opening and (opening := self._opening_evaluations()):
            self._opening, self._check = False, StepCheck.of(problem, opening, best)
        return self._check

    def _opening_evaluations(self) -> list[Told]:
        """The start and one move for each variable, once all are in."""
        record, count = self._record, len(self._problem.space.free) + 1
        if record.next_id < count or min(record.pending, default=count) < count:
            return []
        asked = {told.id: told for told in record.told if told.id is not None and told.id < count}
        return [asked[id] for id in sorted(asked) if not asked[id].failed]

    def state(self) -> State:
        checks = [self._opening, self._check, self._claim, self._was_refuted]
        return {"dispatcher": self.dispatcher.state(), "checks": pack(checks, self._outside)}

    def restore(self, state: State) -> None:
        self.dispatcher.restore(state["dispatcher"])
        self._opening, self._check, self._claim, self._was_refuted = unpack(state["checks"], self._outside)

    @property
    def _outside(self) -> dict[str, Any]:
        return {"problem": self._problem, "rng": self._rng}
