"""A user's submitit executor, with Slurm's faults told apart from the function's.

Left to itself, submitit takes a suspended job for a dead one, never notices a dead one without accounting,
ends a job 90 s before its time, and lets a pre-empted job go on to report that its simulator has failed.
"""

from __future__ import annotations

import contextlib
import os
import re
import signal
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from vrpopt.cluster import slurm
from vrpopt.cluster.errors import ClusterError, JobFailed, JobLost, WorkerDied

_CLUSTERS = re.compile(r"^#SBATCH\s+(?:--clusters?[= ]|-M)[ '\"]*([^\s'\"]+)", re.MULTILINE)


class SubmititExecutor:
    def __init__(
        self, executor: Any, has_failed: Callable[[Any], bool], say: Callable[[str], object]
    ) -> None:
        self._executor, self._has_failed = executor, has_failed
        self._queue = slurm.Queue(say)
        self._uses: Counter[str] = Counter()  # of each job number
        self._wanted: set[str] = set()
        self._finished: set[str] = set()
        self._given_up: set[str] = set()

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            job = self._executor.submit(_call_in_job, self._has_failed, function, *arguments)
        except RuntimeError as error:
            if type(error).__name__ in ("FailedJobError", "FailedSubmissionError"):
                raise slurm.refusal(str(error)) from None
            raise
        if type(job).__name__ != "SlurmJob":
            return job
        self._uses[job.job_id] += 1
        names = self._locate(job)
        if self.is_ambiguous(job.job_id) or len(names) != 1:
            self._given_up.update(names)
            raise JobLost(f"job {job.job_id} cannot be told from one with that number on another cluster")
        self._queue.follow(names[0])
        self._wanted.add(names[0])
        return _SubmititJob(self, names[0], job.task(0))

    def is_ambiguous(self, number: str) -> bool:
        """Submitit names files by a job's number alone, so a point could get the result of another."""
        return self._uses[number] > 1

    def _locate(self, job: Any) -> list[str]:
        """The jobs that run this one's script. Submitit does not keep the cluster that `sbatch` chose."""
        script = job.paths.submission_file
        directives = _CLUSTERS.findall(script.read_text("utf-8", "replace"))
        clusters = slurm.destinations(directive=directives[-1] if directives else "")
        if len(clusters) == 1 and clusters != ["all"]:
            return [slurm.job_name(job.job_id, clusters[0])]
        self._queue.clusters.update(clusters)
        self._queue.read()
        return [
            name
            for name, entry in self._queue.entries.items()
            if name.startswith(f"{job.job_id};") and Path(entry.script).resolve() == script.resolve()
        ]

    def close(self) -> None:
        self._given_up |= self._wanted
        if self._given_up or self._finished:
            with contextlib.suppress(ClusterError, JobLost):
                self._queue.read()
            self._cancel_needless()

    def ending(self, job: str) -> Exception | None:
        if self._queue.poll():
            self._cancel_needless()
        return self._queue.ending(job)

    def release(self, job: str, *, finished: bool) -> None:
        self._wanted.discard(job)
        (self._finished if finished else self._given_up).add(job)

    def _cancel_needless(self) -> None:
        """A finished job may tidy up, but Slurm is not to start it again."""
        self._queue.cancel(
            [
                job
                for job, entry in self._queue.entries.items()
                if (job in self._given_up and not entry.ended) or (job in self._finished and entry.waiting)
            ]
        )


class _SubmititJob:
    """Of a job with several tasks, the first gives the result."""

    def __init__(self, executor: SubmititExecutor, name: str, task: Any) -> None:
        self._executor, self._name, self._task = executor, name, task
        self._ending: Exception | None = None

    def done(self) -> bool:
        self._ending = self._ending or self._executor.ending(self._name)
        return self._ending is not None or self._has_result()

    def result(self) -> Any:
        is_ambiguous = self._executor.is_ambiguous(self._task.job_id)
        finished = self._has_result() and not is_ambiguous
        self._executor.release(self._name, finished=finished)
        if is_ambiguous:
            raise JobLost(f"submitit gave the files of job {self._task.job_id} to one on another cluster")
        if finished or self._ending is None:
            return self._task.result()
        if isinstance(self._ending, WorkerDied):
            raise WorkerDied(f"{self._ending}; see {self._task.paths.stderr}")
        raise self._ending

    def _has_result(self) -> bool:
        return bool(self._task.paths.result_pickle.exists())


@contextlib.contextmanager
def submitit_errors() -> Iterator[None]:
    """Sorts what a job's `result()` raises. The errors are known by name, so as not to import submitit."""
    try:
        yield
    except RuntimeError as error:
        name, text = type(error).__name__, str(error)
        if name == "FailedJobError" and "timed-out and not checkpointable" in text:
            raise JobFailed("timeout", "the job ran out of time") from error
        if name == "UncompletedJobError":
            raise WorkerDied(f"{name}: {text}") from error
        raise


def _call_in_job(has_failed: Callable[[Any], bool], function: Callable[..., Any], *arguments: Any) -> Any:
    """If Slurm ends the job, this exits, and submitit writes no result."""
    if os.environ.get("SUBMITIT_EXECUTOR") != "slurm":
        return function(*arguments)
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    signal.signal(signal.SIGUSR2, signal.SIG_IGN)  # submitit's early warning of the time limit
    try:
        result = function(*arguments)
    except Exception:
        _exit_if_disturbed()
        raise
    if has_failed(result):
        _exit_if_disturbed()
    return result


def _exit_if_disturbed() -> None:
    if slurm.is_disturbed():
        sys.exit("Slurm has disturbed this job, so its failure does not count.")
