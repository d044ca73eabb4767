"""`vrpopt run`: opens or resumes a study, optimizes it, and sums it up."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from typing import Any

from vrpopt import Status, VRPOptimizer
from vrpopt.history import History, cause_of
from vrpopt.report.constraints import is_feasible
from vrpopt.simulator.commands.check import describe_failure, is_coming_archive, warnings_about
from vrpopt.simulator.commands.display import Display
from vrpopt.simulator.commands.optimize import is_hopeless, optimize
from vrpopt.simulator.commands.status import format_summary, summarize
from vrpopt.simulator.earlier import refuse_other_simulator, tell_earlier
from vrpopt.simulator.errors import EvaluationFailed, StudyError
from vrpopt.simulator.execution.jobs import Jobs
from vrpopt.simulator.execution.simulation import Simulation
from vrpopt.simulator.optimizer import StudyOptimizer
from vrpopt.simulator.study.definition import Study
from vrpopt.simulator.workspace import ARCHIVED_TABLE, StudyChanged, Workspace


@dataclass(frozen=True)
class RunReport:
    summary: dict[str, Any]
    interrupted: bool
    found: bool  # a point that meets the constraints, in a run that did not end in failures
    failure: str | None  # an account of the first evaluation, if none gave a value


def run_study(study: Study, *, restart: bool = False, accept: bool = False) -> RunReport:
    simulation = study.simulation
    if simulation is None:
        raise StudyError(f"{study.path} has no [simulator]. Add one, or use `vrpopt ask` and `vrpopt tell`.")
    StudyOptimizer.begin(study)  # A study that cannot be run must not cause a restart.
    workspace = Workspace(study.path)
    for path in study.earlier:
        if is_coming_archive(workspace, path) and not restart:
            raise StudyError(f"`earlier` names {path}, which `vrpopt run --restart` will make.")
        if restart and not accept and path.name == ARCHIVED_TABLE:
            refuse_other_simulator(
                study, workspace.root if is_coming_archive(workspace, path) else path.parent, path
            )
    with workspace.running():
        optimizer, greeting = _open(study, workspace, restart, accept)
        with optimizer:
            greetings = [greeting, *warnings_about(study)]
            for path in study.earlier:
                count, notes = tell_earlier(optimizer, study, path, accept=accept)
                greetings += [f"Took {count} earlier results from {path.name}."] * bool(count) + notes
            limits = study.options.get("max_evals"), study.options.get("max_time")
            with contextlib.closing(Display(optimizer, workspace.log, *limits)) as display:
                display.say("\n".join(greetings))
                interrupted = optimize(study, simulation, workspace, optimizer, display)
                summary = summarize(workspace, optimizer, study, active=False)
                display.log(format_summary(summary))
            if summary["best"] is None:
                failure = _first_failure(study, simulation, workspace.jobs, optimizer.history)
                return RunReport(summary, interrupted, False, failure)
            found = is_feasible(optimizer.result) and summary["status"] != Status.ALL_FAILED.name
            return RunReport(summary, interrupted, found, None)


def _open(study: Study, workspace: Workspace, restart: bool, accept: bool) -> tuple[VRPOptimizer, str]:
    """The optimizer, and a line on where it stands. A study in which all has failed so far begins anew."""
    if not workspace.checkpoint.exists():
        return workspace.open(study, accept=True), f"Results go to {workspace.root}"
    if not restart:
        try:
            optimizer = workspace.open(study, accept=accept)
        except StudyChanged:
            if workspace.read().history.best is not None or workspace.jobs.numbers():
                raise
        else:
            history = optimizer.history
            if history.best is not None or optimizer.pending or not (optimizer.done or is_hopeless(history)):
                return optimizer, f"Resuming after {len(history)} evaluations in {workspace.root}"
            optimizer.close()
    archive = workspace.archive()
    return workspace.open(study), f"Beginning anew. What was there before is in {archive}"


def _first_failure(study: Study, simulation: Simulation, jobs: Jobs, history: History) -> str | None:
    for evaluation in history:
        if evaluation.id is not None:
            failure = EvaluationFailed(cause_of(evaluation), evaluation.notes.get("message", ""))
            folder = jobs.folder(evaluation.id)
            return describe_failure(study, simulation, evaluation.x, folder, failure)
    return None
