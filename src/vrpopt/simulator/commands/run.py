"""`vrpopt run`: opens or resumes a study, optimizes it, and sums it up."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from typing import Any

from vrpopt import Status
from vrpopt.history import History, cause_of
from vrpopt.optimizer import history_of, result_of
from vrpopt.report.constraints import is_feasible
from vrpopt.simulator.commands.check import (
    describe_curve,
    describe_failure,
    is_coming_archive,
    warnings_about,
)
from vrpopt.simulator.commands.display import Display
from vrpopt.simulator.commands.optimize import is_hopeless, optimize
from vrpopt.simulator.commands.status import describe_changes, format_summary, summarize
from vrpopt.simulator.earlier import refuse_other_simulator, take_earlier
from vrpopt.simulator.errors import EvaluationFailed, StudyError
from vrpopt.simulator.execution.jobs import Jobs
from vrpopt.simulator.program.simulation import Simulation
from vrpopt.simulator.store.scoring import Scorer
from vrpopt.simulator.store.session import StudySession
from vrpopt.simulator.study.definition import Study
from vrpopt.simulator.workspace import ARCHIVED_TABLE, Results, StudyChanged, Workspace, read_facts


@dataclass(frozen=True)
class RunReport:
    summary: dict[str, Any]
    interrupted: bool
    found: bool  # a point that meets the constraints, in a run that did not end in failures
    failure: str | None  # an account of the first evaluation, if none gave a value


def simulation_of(study: Study) -> Simulation:
    if study.simulation is None:
        raise StudyError(f"{study.path} has no [simulator]. Add one, or use `vrpopt ask` and `vrpopt tell`.")
    return study.simulation


def run_study(study: Study, *, restart: bool = False, accept: bool = False) -> RunReport:
    simulation = simulation_of(study)
    Scorer(study)  # A study that cannot be run must not cause a restart.
    workspace = Workspace(study.path)
    for path in (table.path for table in study.earlier):
        if is_coming_archive(workspace, path) and not restart:
            raise StudyError(f"`earlier` names {path}, which `vrpopt run --restart` will make.")
        if restart and not accept and path.name == ARCHIVED_TABLE:
            refuse_other_simulator(
                study, workspace.root if is_coming_archive(workspace, path) else path.parent, path
            )
    with workspace.running():
        session, greeting = _open(study, workspace, restart, accept)
        with contextlib.closing(session):
            taken = take_earlier(session, accept=accept)
            omitting = [describe_curve(c) for c in study.fit.curves if c.omits] if study.fit else []
            with contextlib.closing(Display(session, workspace.log)) as display:
                display.say("\n".join([*study.notes, *greeting, *omitting, *warnings_about(study), *taken]))
                interrupted = optimize(study, simulation, workspace, session, display)
                summary = summarize(workspace, Results(session, session.log.facts, study, []), active=False)
                display.log(format_summary(summary))
            if summary["best"] is None:
                failure = _first_failure(study, simulation, workspace.jobs, history_of(session))
                return RunReport(summary, interrupted, False, failure)
            found = is_feasible(result_of(session)) and summary["status"] != Status.ALL_FAILED.name
            return RunReport(summary, interrupted, found, None)


def _open(study: Study, workspace: Workspace, restart: bool, accept: bool) -> tuple[StudySession, list[str]]:
    """The run, and lines on where it stands. A study in which all has failed so far begins anew."""
    if not workspace.is_begun:
        return workspace.open(study), [f"Results go to {workspace.root}"]
    if not restart:
        try:
            session = workspace.open(study, accept=accept)
        except StudyChanged:
            facts = read_facts(workspace.root)
            if any(not fact.failure for fact in facts.values()) or workspace.jobs.numbers():
                raise
        else:
            history, facts = history_of(session), session.log.facts
            is_stuck = history.best is None and not session.pending and (session.done or is_hopeless(history))
            if not is_stuck or session.set_aside:
                resuming = f"Resuming after {len(facts)} evaluations in {workspace.root}"
                return session, [resuming, *describe_changes(session)]
            session.close()
    archive = workspace.archive()
    return workspace.open(study), [f"Beginning anew. What was there before is in {archive}"]


def _first_failure(study: Study, simulation: Simulation, jobs: Jobs, history: History) -> str | None:
    for evaluation in history:
        if evaluation.id is not None:
            failure = EvaluationFailed(cause_of(evaluation), evaluation.notes.get("message", ""))
            folder = jobs.folder(evaluation.id)
            return describe_failure(study, simulation.attempts[-1][1], evaluation.x, folder, failure)
    return None
