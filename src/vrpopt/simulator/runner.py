"""`vrpopt run`: a study on the driver's loop."""

from __future__ import annotations

import contextlib
import math
import shutil
from dataclasses import dataclass
from typing import Any

from vrpopt import Status, VRPOptimizer
from vrpopt.driver import drive
from vrpopt.history import Evaluation, History, cause_of
from vrpopt.methods.protocol import Task
from vrpopt.simulator.check import describe_failure, warnings_about
from vrpopt.simulator.clusters import open_executor
from vrpopt.simulator.display import Display
from vrpopt.simulator.errors import EvaluationFailed, Stopped, StudyError
from vrpopt.simulator.evaluator import Evaluator
from vrpopt.simulator.jobs import Jobs
from vrpopt.simulator.results import tell_earlier
from vrpopt.simulator.simulation import Simulation
from vrpopt.simulator.study import KEEP_ALL, KEEP_NONE, Study
from vrpopt.simulator.summary import format_summary, summarize
from vrpopt.simulator.workspace import StudyChanged, Workspace

# So many failures before the first value point to the coupling rather than to a bad start.
FIRST_FAILURES = 10


@dataclass(frozen=True)
class Ending:
    summary: dict[str, Any]
    interrupted: bool
    found: bool  # a point that meets the constraints, in a run that did not end in failures
    failure: str | None  # an account of the first evaluation, if none gave a value


def run_study(study: Study, *, restart: bool = False, accept: bool = False) -> Ending:
    simulation = study.simulation
    if simulation is None:
        raise StudyError(f"{study.path} has no [simulator]. Add one, or use `vrpopt ask` and `vrpopt tell`.")
    study.optimizer()  # a study that cannot be run must not cause a restart
    workspace = Workspace(study.path)
    with workspace.running():
        optimizer, greeting = _open(study, workspace, restart, accept)
        with optimizer:
            greetings = [greeting, *warnings_about(simulation)]
            for path in study.earlier:
                if count := tell_earlier(optimizer, study, path):
                    greetings.append(f"Took {count} earlier results from {path.name}.")
            limits = study.options.get("max_evals"), study.options.get("max_time")
            with contextlib.closing(Display(optimizer, workspace.log, *limits)) as display:
                display.say("\n".join(greetings))
                interrupted = _optimize(study, simulation, workspace, optimizer, display)
                summary = summarize(workspace, optimizer, active=False)
                display.log(format_summary(summary))
            if summary["best"] is None:
                failure = _first_failure(study, simulation, workspace.jobs, optimizer.history)
                return Ending(summary, interrupted, False, failure)
            feasible = summary["best"]["violation"] <= study.options.get("ctol", Task.ctol)
            return Ending(
                summary, interrupted, feasible and summary["status"] != Status.ALL_FAILED.name, None
            )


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
            if history.best is not None or optimizer.pending or not (optimizer.done or _is_hopeless(history)):
                return optimizer, f"Resuming after {len(history)} evaluations in {workspace.root}"
            optimizer.close()
    archive = workspace.archive()
    return workspace.open(study), f"Beginning anew. What was there before is in {archive}"


def _is_hopeless(history: History) -> bool:
    return history.best is None and len(history) >= FIRST_FAILURES


def _optimize(
    study: Study, simulation: Simulation, workspace: Workspace, optimizer: VRPOptimizer, display: Display
) -> bool:
    """Whether it was interrupted."""
    jobs = workspace.jobs
    folders = _Folders(study.keep, jobs, optimizer.history)

    def record(evaluation: Evaluation) -> None:
        assert evaluation.id is not None
        jobs.forget(evaluation.id)
        folders.tidy(optimizer.history)
        display.finished(evaluation)

    def on_result(evaluation: Evaluation) -> None:
        record(evaluation)
        if _is_hopeless(optimizer.history):
            raise StopIteration

    def collect() -> None:
        pending = optimizer._pending_by_id()
        for number in jobs.numbers():
            if number not in pending:
                jobs.forget(number)
            elif found := jobs.outcome(number, pending[number]):
                optimizer._tell_numbered(number, found.value, found.constraints, found.x, found.notes)
                record(optimizer.history[-1])

    collect()
    if optimizer.done and not optimizer.pending:
        return False
    with open_executor(study, workspace) as executor:
        try:
            result = drive(
                optimizer,
                Evaluator(simulation, study.goal, jobs, jobs.permit()),
                workers=study.workers,
                executor=executor,
                on_start=display.started,
                on_result=on_result,
            )
            interrupted = result.status is Status.INTERRUPTED
            if not interrupted:
                jobs.wait(math.inf)  # for those that a killed run has left at work
        except (Stopped, KeyboardInterrupt):
            interrupted = True
        finally:
            jobs.stop_all()
    collect()
    return interrupted


class _Folders:
    """Removes the evaluations' folders that are not to be kept."""

    def __init__(self, keep: str, jobs: Jobs, history: History) -> None:
        self._keep, self._jobs = keep, jobs
        self._spared = list(history)  # those that may have a folder which is to go later

    def tidy(self, history: History) -> None:
        """Call this after each evaluation."""
        if self._keep == KEEP_ALL:
            return
        self._spared.append(history[-1])
        if history.best is None:  # the folders are needed to find out what is wrong
            return
        best = history[history.best]
        for evaluation in self._spared:
            wanted = self._keep != KEEP_NONE and (evaluation.failed or evaluation.id == best.id)
            if evaluation.id is not None and not wanted:
                shutil.rmtree(self._jobs.folder(evaluation.id), ignore_errors=True)
        self._spared = [best]


def _first_failure(study: Study, simulation: Simulation, jobs: Jobs, history: History) -> str | None:
    for evaluation in history:
        if evaluation.id is not None:
            failure = EvaluationFailed(cause_of(evaluation), evaluation.notes.get("message", ""))
            folder = jobs.folder(evaluation.id)
            return describe_failure(study, simulation, evaluation.x, folder, failure)
    return None
