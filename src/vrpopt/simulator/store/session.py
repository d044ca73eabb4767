"""The run of a study. Its checkpoint follows from the facts, and is made anew when the study changes."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Container, Iterable, Mapping
from typing import Any

from vrpopt.core.events import Asked, Event, Rescaled, Reserved, Told
from vrpopt.core.points import key_of
from vrpopt.problem.arguments import as_generator
from vrpopt.record import Record
from vrpopt.run.checkpoint.journal import Contents, Journal
from vrpopt.run.intake import Intake
from vrpopt.run.session import Session
from vrpopt.run.state import Run
from vrpopt.simulator.errors import EvaluationFailed, StudyError
from vrpopt.simulator.execution.jobs import await_file
from vrpopt.simulator.execution.shared_files import names_in
from vrpopt.simulator.formats.templates import Point
from vrpopt.simulator.store.facts import Fact, FactLog
from vrpopt.simulator.store.notes import (
    asked_points,
    common_rows,
    fact_of,
    next_id,
    numbered,
    pending_points,
    rows_in,
)
from vrpopt.simulator.store.scoring import Score, Scorer, SetAside
from vrpopt.simulator.vector_files import VectorFile

# In a checkpoint's fingerprint: the study has been given another start, which is to be tried.
_NEW_START = "new start"


def is_current(stored: Contents, scorer: Scorer) -> bool:
    """Whether a checkpoint holds the scores of this study."""
    description = {key: part for key, part in stored.fingerprint.items() if key != _NEW_START}
    # The order of the outputs and curves is that of the modelled numbers, so it counts too.
    now = [scorer.plain_problem.identity(), scorer.description]
    return json.dumps([stored.problem, description]) == json.dumps(now)


class StudySession(Session):
    """Each result goes to the log of facts first, and is told from there. An id is an evaluation's number.

    Attributes:
        edits: How the study has changed since it was last opened.
        set_aside: The numbers of the facts that do not apply to it, each with the reason.
    """

    def __init__(
        self,
        scorer: Scorer,
        log: FactLog,
        journal: Journal,
        stored: Contents | None,
        *,
        by_hand: bool,
        accept: bool,
        is_migrated: bool,
    ) -> None:
        self.scorer, self.log, self._journal = scorer, log, journal
        self.edits: list[str] = []
        self.set_aside: dict[int, str] = {}
        self._unread: EvaluationFailed | None = None
        self._rng = as_generator(scorer.study.options.get("seed"))
        identity = scorer.plain_problem.identity()
        before = stored or Contents(identity, scorer.description)
        self.fingerprint = scorer.description
        if _has_new_start(before, identity):
            self.fingerprint = scorer.description | {_NEW_START: True}
        if (
            stored
            and is_current(stored, scorer)
            and not is_migrated
            and not _lacks_retries(stored.events, log)
        ):
            self._rows = common_rows(rows_in(stored.events))
            self._layout = scorer.layout(self._rows)
            run = Run(scorer.problem(self._layout), self._rng, stored)
        else:
            self.edits = scorer.edits_since(before)
            if self.edits:
                loans = {number: loan.asked for number, loan in log.loans.items()}
                other_readers = before.fingerprint["outputs"] != scorer.description["outputs"]
                log.lend(loans | pending_points(before), other_readers=other_readers)
            run = self._derive(before, is_guarded=bool(scorer.study.simulation and not accept))
        run.journal = journal
        super().__init__(run, self.fingerprint, resumed=not by_hand)
        told = numbered(self.record.events).keys() | self.set_aside.keys()
        self._admit([fact for number, fact in log.facts.items() if number not in told])
        if not by_hand:
            self.record.waiting = list(self.record.pending)

    @property
    def next_number(self) -> int:
        return max(self.record.next_id, self.log.next_number)

    def asked(self, number: int) -> Point | None:
        """The point of an evaluation whose result is still to come."""
        if number in self.record.pending:
            return self.point(number)
        return loan.asked if (loan := self.log.loans.get(number)) else None

    def ask(self, count: int = 1) -> list[int]:
        with self.lock:
            start = self.problem.space.start
            is_due = _NEW_START in self.fingerprint and key_of(start) not in self.record.used
            if is_due and self.stopping.room() > 0 and not self.problem.constraints.linear_violation(start):
                self.record.waiting.append(self.record.next_id)
                self.record.add(Asked(self.record.next_id, key_of(start)))
            return super().ask(count)

    def tell(
        self, id: int, y: Any, constraints: Any = None, x: Any = None, notes: Mapping[str, Any] | None = None
    ) -> None:
        """A worker's outcome. Its value and constraints are not needed, since they follow from the notes."""
        asked, loan = self.asked(id), self.log.loans.get(id)
        assert asked is not None
        outputs = {} if loan and loan.other_readers else self.scorer.study.outputs
        definitions = {name: output.definition for name, output in outputs.items()}
        fact = fact_of(self.log.root, id, x or asked, notes or {}, definitions)
        for vector in (entry.value for entry in fact.entries):
            if isinstance(vector, VectorFile) and not vector.exists():
                await_file(lambda: vector.name in names_in(vector.path.parent))  # noqa: B023
        fact, unread = dataclasses.replace(fact, asked=asked).completed(self.scorer.study)
        if unread and not fact.failure:
            fact = dataclasses.replace(fact, failure=(unread.cause, unread.message), may_mend=True)
        self.add([fact])

    def add(self, facts: Iterable[Fact]) -> list[Fact]:
        """New facts, or known ones with more outputs."""
        with self.lock:
            self._journal.check_open()
            told = self.log.facts.keys() - self.set_aside.keys()
            stored = self.log.add(facts)
            self._admit(list({fact.number: fact for fact in stored if fact.number not in told}.values()))
            return stored

    def take_in_retries(self) -> None:
        """Put the results of failed evaluations that were run again in the place of those failures."""
        if _lacks_retries(self.record.events, self.log):
            self._score_anew()

    def _score_anew(self) -> None:
        transient = self.transient_state()
        self._take(self._derive(Contents(self.problem.identity(), self.fingerprint, self.record.events)))
        self.run.journal = self._journal
        self.record.waiting = [id for id in transient["waiting"] if id in self.record.pending]
        self.stopping.began, self.stopping.forgiven = transient["began"], transient["forgiven"]

    def _admit(self, facts: list[Fact]) -> None:
        """Tell facts that are in the log."""
        scores = self._scores(facts)
        rows = common_rows([self._rows, *(score.rows for score in scores)])
        if rows != self._rows and self.scorer.layout(rows).places != self._layout.places:
            self._score_anew()
            return
        self._rows = rows
        self._set_limits(self.run)
        if self.log.next_number > self.record.next_id:
            self.record.add(Reserved(self.log.next_number))
        if scores:
            self.run.tell([self._told(score, self.intake, self.record.pending) for score in scores])
        if idle := [number for number in self.record.pending if number in self.set_aside]:
            self.run.abandon(idle)
        self._journal.write(self.record.events)

    def _scores(self, facts: Iterable[Fact]) -> list[Score]:
        """Of those that apply. Outputs that they lack are read from their folders, and kept."""
        scores = []
        for fact in facts:
            whole, unread = fact.completed(self.scorer.study)
            if whole is not fact:
                (whole,) = self.log.add([whole])
            try:
                scores.append(self.scorer.score(whole))
                self.set_aside.pop(fact.number, None)
            except SetAside as reason:
                self.set_aside[fact.number], self._unread = str(reason), self._unread or unread
        return scores

    def _told(self, score: Score, intake: Intake, asked: Container[int]) -> Told:
        """A point that the study could not ask for any more counts as never asked."""
        fact = score.fact
        is_asked = fact.number in asked or self.scorer.allowed_key(fact.number, fact.asked)
        return self.scorer.told(score, fact.number if is_asked else None, self._layout, intake)

    def _derive(self, before: Contents, *, is_guarded: bool = False) -> Run:
        """Score all facts, and replace the checkpoint in one step. The search lasts if no score has moved."""
        scorer, log, old = self.scorer, self.log, numbered(before.events)
        scores = self._scores(list(log.facts.values()))
        if is_guarded and any(not told.failed for told in old.values()):
            self._refuse_if_all_fail(scores, old)
        self._rows = common_rows(score.rows for score in scores)
        self._layout = scorer.layout(self._rows)
        problem = scorer.problem(self._layout)
        pending = pending_points(before)
        keys = {number: key for number, x in pending.items() if (key := scorer.allowed_key(number, x))}
        is_same_problem = json.dumps([before.problem, before.fingerprint.get("constants", {})]) == json.dumps(
            [problem.identity(), scorer.constants]
        )
        intake, asked = Intake(problem, Record(problem)), asked_points(before) if is_same_problem else keys
        new = {score.fact.number: self._told(score, intake, asked) for score in scores}

        events: list[Event]
        if is_same_problem and all(n in new and _is_same(new[n], told) for n, told in old.items()):
            numbers = iter(old)
            events = [new[next(numbers)] if isinstance(event, Told) else event for event in before.events]
            events += [told for number, told in new.items() if number not in old]
        else:
            events = [event for event in before.events if isinstance(event, Rescaled)]
            for number, told in new.items():
                keys[number] = scorer.allowed_key(number, log.facts[number].asked) or told.key
                events += [told] if told.id is None else [Asked(number, keys[number]), told]
            events += [Asked(number, key) for number, key in keys.items() if number not in new]
        if free := max(log.next_number, next_id(before.events)):
            events.append(Reserved(free))
        run = Run(problem, self._rng, Contents({}, None, events))
        self._set_limits(run)
        self._journal.create(problem.identity(), self.fingerprint, run.record.events)
        return run

    def _set_limits(self, run: Run) -> None:
        """Evaluations that are set aside have been paid for, and count toward the budget."""
        limits = self.scorer.limits
        if (budget := limits.max_evals) is not None:
            limits = dataclasses.replace(limits, max_evals=max(budget - len(self.set_aside), 0))
        run.set_limits(limits)

    def _refuse_if_all_fail(self, scores: list[Score], old: Mapping[int, Told]) -> None:
        """That is more likely a slip in the study than a reason to pay for new evaluations."""
        if any(score.value is not None for score in scores):
            return
        causes = [
            (score.notes["error"], score.notes["message"])
            for score in scores
            if score.fact.number in old and not old[score.fact.number].failed
        ]
        for cause, message in causes or ([self._unread.args] if self._unread else []):
            raise StudyError(
                f"after this change, none of the stored evaluations would have a value: {cause}. {message}\n"
                "Nothing is lost. Mend the study or, if this is as it should be, use `vrpopt run --accept`."
            )


def _lacks_retries(events: list[Event], log: FactLog) -> bool:
    """Whether the log has a later result for a failure among the events."""
    failed = ((log.facts.get(number), told) for number, told in numbered(events).items() if told.failed)
    return any(fact and fact.time != told.time for fact, told in failed)


def _is_same(one: Told, other: Told) -> bool:
    if one.failed or other.failed:
        return one.key == other.key and one.failed == other.failed
    return all(getattr(one, part) == getattr(other, part) for part in ("key", "fun", "values", "constraints"))


def _has_new_start(before: Contents, now: Mapping[str, Any]) -> bool:
    """Whether a free variable's start has moved, now or at an earlier change, and is yet to be tried."""
    starts = [variable["start"] for variable in before.problem["variables"]]
    old = dict(zip(before.problem["names"], starts, strict=True))
    if _NEW_START in before.fingerprint and old not in asked_points(before).values():
        return True
    return any(
        old.get(name, each["start"]) != each["start"] and not each["lower"] == each["upper"] == each["start"]
        for name, each in zip(now["names"], now["variables"], strict=True)
    )
