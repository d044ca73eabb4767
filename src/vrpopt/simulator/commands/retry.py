"""`vrpopt retry`: runs failed evaluations again, under their own numbers."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Mapping
from typing import Any

from vrpopt.history import cause_of, number_of
from vrpopt.inference.front import format_values
from vrpopt.optimizer import history_of
from vrpopt.run.session import Session
from vrpopt.simulator.commands.display import Display
from vrpopt.simulator.commands.optimize import evaluate_all, is_interrupted_waiting
from vrpopt.simulator.commands.run import RunReport, simulation_of
from vrpopt.simulator.commands.status import describe_changes, summarize
from vrpopt.simulator.errors import StudyError
from vrpopt.simulator.execution.jobs import Jobs
from vrpopt.simulator.formats.templates import Point
from vrpopt.simulator.names import fold, suggest
from vrpopt.simulator.store.session import StudySession
from vrpopt.simulator.study.definition import Study
from vrpopt.simulator.workspace import Results, StudyChanged, Workspace
from vrpopt.text.layout import counted


def retry_study(study: Study, numbers: Collection[int], cause: str | None, *, accept: bool) -> RunReport:
    """Those with these `numbers` and this `cause`, or all that have failed. No new point is asked."""
    simulation, workspace = simulation_of(study), Workspace(study.path)
    if not workspace.is_begun:
        raise StudyError(f"{study.path} has no results yet. Start with `vrpopt run`.")
    with workspace.running():
        try:
            session = workspace.open(study, accept=accept)
        except StudyChanged as error:
            raise StudyChanged(str(error).replace("vrpopt run --accept", "vrpopt retry --accept")) from None
        with contextlib.closing(session), contextlib.closing(Display(session, workspace.log)) as display:
            points = _failed_points(session, numbers, cause)
            opening = f"Running {counted(len(points), 'failed evaluation')} again."
            display.say("\n".join([*describe_changes(session), opening]))
            session.log.reopen(points)
            retries = _Retries(session, points, workspace.jobs, display)
            interrupted = is_interrupted_waiting(workspace.jobs, retries.left_running(), display)
            if not interrupted:
                retries.collect()
                interrupted = not retries.done and evaluate_all(
                    study, simulation, workspace, retries, display, retries.collect
                )
            session.take_in_retries()
            mended = sum(not session.log.facts[number].failure for number in points)
            display.say(f"{mended} of {len(points)} now {'has' if mended == 1 else 'have'} a value.")
            summary = summarize(workspace, Results(session, session.log.facts, study, []), active=False)
    return RunReport(summary, interrupted, bool(mended or not points), None)


def _failed_points(session: StudySession, numbers: Collection[int], cause: str | None) -> dict[int, Point]:
    """Only those that the study could still ask for."""
    causes = {number_of(each): cause_of(each) for each in history_of(session) if each.failed}
    if strays := [number for number in numbers if number not in causes]:
        raise StudyError(f"evaluation {strays[0]} is not among the failed ones.")
    if cause is not None and not any(fold(cause) in fold(each) for each in causes.values()):
        raise StudyError(f"no evaluation has failed with {cause!r}. {suggest(cause, set(causes.values()))}")
    points = {}
    for number, fact in session.log.facts.items():
        if number in (numbers or causes) and fold(cause or "") in fold(causes[number]):
            if key := session.scorer.allowed_key(number, fact.asked or fact.x):
                points[number] = session.problem.space.present(key)
            elif numbers:
                raise StudyError(f"evaluation {number} lies outside what the study allows now.")
    return points


class _Retries(Session):
    """For the driver, a run that asks for the given points and no others. Its results go to the facts."""

    def __init__(self, session: StudySession, points: dict[int, Point], jobs: Jobs, display: Display) -> None:
        super().__init__(session.run, session.fingerprint)
        self._session, self._points, self._jobs, self._display = session, points, jobs, display
        self._queue = list(points)

    @property
    def done(self) -> bool:
        return not self._queue

    @property
    def awaits_results(self) -> bool:
        return False

    def ask(self, count: int = 1) -> list[int]:
        numbers, self._queue = self._queue[:count], self._queue[count:]
        return numbers

    def point(self, id: int) -> Point:
        return self._points[id]

    def tell(
        self, id: int, y: Any, constraints: Any = None, x: Any = None, notes: Mapping[str, Any] | None = None
    ) -> None:
        self._session.tell(id, y, constraints, x, notes)
        self._jobs.forget(id)
        failure = self._session.log.facts[id].failure
        outcome = f"failed again, {failure[0]}" if failure else format_values(y, 10)
        self._display.say(f"evaluation {id}: {outcome}")

    def left_running(self) -> list[int]:
        """The evaluations that a killed run has left at work, and that would be ended with this one."""
        return [number for number in self._jobs.running() if number not in self._points]

    def collect(self) -> None:
        """Take the outcomes that the driver has not seen."""
        for number in self._points.keys() & self._session.log.loans.keys() & set(self._jobs.numbers()):
            if found := self._jobs.outcome(number, self._points[number]):
                self._queue = [other for other in self._queue if other != number]
                self.tell(number, found.value, found.constraints, found.x, found.notes)
