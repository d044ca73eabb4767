"""The evaluations of `vrpopt run`, on the driver's loop."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from vrpopt import Status
from vrpopt.cluster.errors import ClusterError
from vrpopt.driver import drive
from vrpopt.history import Evaluation, History, number_of
from vrpopt.optimizer import history_of
from vrpopt.run.session import Session
from vrpopt.simulator.commands.display import Display
from vrpopt.simulator.commands.failures import RECENT, recent_failures
from vrpopt.simulator.errors import Stopped, StudyError
from vrpopt.simulator.execution.dask_tasks import DaskTasks
from vrpopt.simulator.execution.evaluator import Evaluator
from vrpopt.simulator.execution.jobs import Jobs
from vrpopt.simulator.execution.slurm_jobs import SlurmJobs
from vrpopt.simulator.execution.slurm_settings import read_slurm_settings
from vrpopt.simulator.execution.supervisor import Supervisor
from vrpopt.simulator.program.folders import remove_folder
from vrpopt.simulator.program.simulation import Simulation
from vrpopt.simulator.store.session import StudySession
from vrpopt.simulator.study.definition import KEEP_ALL, KEEP_NONE, Study
from vrpopt.simulator.workspace import Workspace

# So many failures before the first value point to the coupling rather than to a bad start.
FIRST_FAILURES = 10


def is_hopeless(history: History) -> bool:
    return history.best is None and len(history) >= FIRST_FAILURES


def optimize(
    study: Study, simulation: Simulation, workspace: Workspace, session: StudySession, display: Display
) -> bool:
    """Whether it was interrupted."""
    jobs = workspace.jobs
    folders = _Folders(study.keep, jobs, history_of(session))
    quiet_until = 0

    def record(evaluation: Evaluation) -> None:
        nonlocal quiet_until
        number = number_of(evaluation)
        assert number is not None
        jobs.forget(number)
        folders.tidy(history := history_of(session))
        display.finished(evaluation)
        if evaluation.failed and len(history) >= quiet_until and (warning := recent_failures(history)):
            display.say(f"warning: {warning}")
            quiet_until = len(history) + RECENT

    def on_result(evaluation: Evaluation) -> None:
        record(evaluation)
        if is_hopeless(history_of(session)):
            raise StopIteration

    def collect() -> None:
        for number in jobs.numbers():
            loan, asked = session.log.loans.get(number), session.asked(number)
            if asked is None:
                jobs.forget(number)
            elif found := jobs.outcome(number, asked) or (loan and jobs.outcome(number, loan.asked)):
                is_retry = number in session.log.facts
                session.tell(number, found.value, found.constraints, found.x, found.notes)
                if is_retry or number in session.set_aside:
                    jobs.forget(number)
                else:
                    record(history_of(session)[-1])
        session.take_in_retries()

    # The driver cannot take over a job that has other variables, or a point that it may no longer ask.
    loans = session.log.loans
    foreign = [n for n in jobs.running() if n in loans and loans[n].asked != session.pending.get(n)]
    if is_interrupted_waiting(jobs, foreign, display):
        return True
    collect()
    if session.done and not session.pending:
        return False
    return evaluate_all(study, simulation, workspace, session, display, collect, display.started, on_result)


def is_interrupted_waiting(jobs: Jobs, foreign: list[int], display: Display) -> bool:
    """If there are `foreign` evaluations, which this run cannot take over, wait until none is running."""
    try:
        if foreign:
            display.say("Waiting for the evaluations that an earlier run has left at work.")
            jobs.wait(math.inf)
    except KeyboardInterrupt:
        jobs.stop_all()
        return True
    return False


def evaluate_all(
    study: Study,
    simulation: Simulation,
    workspace: Workspace,
    session: Session,
    display: Display,
    collect: Callable[[], None],
    on_start: Callable[[int], None] | None = None,
    on_result: Callable[[Evaluation], None] | None = None,
) -> bool:
    """Simulate what `session` asks, and `collect` what is left at the end. Whether it was interrupted."""
    jobs, fault = workspace.jobs, None
    on_cluster = study.dask is not None or study.slurm is not None
    with contextlib.closing(_open_executor(study, simulation, workspace, display)) as executor:
        try:
            try:
                result = drive(
                    session,
                    Evaluator(
                        simulation, replace(study.goal, root=workspace.root), jobs, jobs.permit(), on_cluster
                    ),
                    workers=study.workers,
                    executor=executor,
                    on_start=on_start,
                    on_result=on_result,
                    on_setback=display.say,
                )
                interrupted = result.status is Status.INTERRUPTED
            except ClusterError as error:
                fault, interrupted = error, False
            if not interrupted:
                jobs.wait(math.inf)  # for those that a killed run or a lost scheduler has left at work
        except (Stopped, KeyboardInterrupt):
            interrupted = True
        finally:
            jobs.stop_all()
    collect()
    if fault is not None:
        raise StudyError(
            f"run.{'dask' if study.dask else 'slurm'}: {fault}\n"
            "No point is blamed for this. Once it is mended, the same command goes on from here."
        )
    return interrupted


def _open_executor(study: Study, simulation: Simulation, workspace: Workspace, display: Display) -> Any:
    if study.dask:
        return DaskTasks(study.dask, workspace.log)
    if study.slurm is not None:
        settings = read_slurm_settings(study.slurm, study.path, simulation.timeouts)
        return SlurmJobs(settings, workspace.jobs, display.say)
    return Supervisor(study.workers, workspace.log)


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
        if history._limits.pass_rate and (check := history._tolerance_check) and not check.finished:
            return  # Any of its designs can become the result.
        best = [history[i] for i in history._front.rows.tolist() or [history.best]]
        numbers = set(map(number_of, best))
        for evaluation in self._spared:
            number = number_of(evaluation)
            wanted = self._keep != KEEP_NONE and (evaluation.failed or number in numbers)
            if number is not None and not wanted:
                with contextlib.suppress(OSError):
                    remove_folder(self._jobs.folder(number), waits=False)
        self._spared = best
