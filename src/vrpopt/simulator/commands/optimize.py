"""The evaluations of `vrpopt run`, on the driver's loop."""

from __future__ import annotations

import math
import shutil

from vrpopt import Status, VRPOptimizer
from vrpopt.cluster.errors import ClusterError
from vrpopt.driver import drive
from vrpopt.history import Evaluation, History
from vrpopt.optimizer import session_of
from vrpopt.simulator.commands.display import Display
from vrpopt.simulator.errors import Stopped, StudyError
from vrpopt.simulator.execution.clusters import open_executor
from vrpopt.simulator.execution.evaluator import Evaluator
from vrpopt.simulator.execution.jobs import Jobs
from vrpopt.simulator.execution.simulation import Simulation
from vrpopt.simulator.study.definition import KEEP_ALL, KEEP_NONE, Study
from vrpopt.simulator.workspace import Workspace

# So many failures before the first value point to the coupling rather than to a bad start.
FIRST_FAILURES = 10


def is_hopeless(history: History) -> bool:
    return history.best is None and len(history) >= FIRST_FAILURES


def optimize(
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
        if is_hopeless(optimizer.history):
            raise StopIteration

    def collect() -> None:
        pending = session_of(optimizer).pending
        for number in jobs.numbers():
            if number not in pending:
                jobs.forget(number)
            elif found := jobs.outcome(number, pending[number]):
                session_of(optimizer).tell(number, found.value, found.constraints, found.x, found.notes)
                record(optimizer.history[-1])

    collect()
    if optimizer.done and not optimizer.pending:
        return False
    fault = None
    on_cluster = study.dask is not None or study.slurm is not None
    with open_executor(study, simulation, workspace, display.say) as executor:
        try:
            try:
                result = drive(
                    optimizer,
                    Evaluator(simulation, study.goal, jobs, jobs.permit(), on_cluster),
                    workers=study.workers,
                    executor=executor,
                    on_start=display.started,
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
