"""A study's evaluations as Slurm jobs, one each.

A job is known by the path of its script, which the queue shows. So no list of jobs has to be kept, and none
is overlooked: neither those of a killed run, nor one that Slurm took although `sbatch` reported an error.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
import shlex
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from vrpopt.cluster.errors import ClusterError, JobLost, WorkerDied
from vrpopt.cluster.slurm import Queue, QueueEntry
from vrpopt.core.outcome import Outcome
from vrpopt.core.pauses import WATCH_SECONDS
from vrpopt.simulator.errors import StudyError, excerpt
from vrpopt.simulator.execution import batch
from vrpopt.simulator.execution.evaluator import Evaluator
from vrpopt.simulator.execution.jobs import Jobs
from vrpopt.simulator.execution.shared_files import write_whole
from vrpopt.simulator.execution.slurm_settings import SlurmSettings
from vrpopt.simulator.execution.supervisor import serving
from vrpopt.simulator.formats import text
from vrpopt.simulator.formats.templates import Point
from vrpopt.simulator.program import processes
from vrpopt.simulator.program.launch import MESSAGE_LINES

# The evaluation runs in the batch script itself and not under srun, which leaves every task to the simulator.
_SCRIPT = """#!/bin/bash
# In some releases of Slurm, srun does not take this over from the job.
[ -z "$SLURM_CPUS_PER_TASK" ] || export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK
{setup}
{command}
vrpopt_status=$?
{teardown}
exit $vrpopt_status
"""


class SlurmJobs:
    """An executor. It cancels jobs only when it closes, after the simulations have been asked to end."""

    def __init__(self, settings: SlurmSettings, jobs: Jobs, say: Callable[[str], object]) -> None:
        if not settings.local and not shutil.which("sbatch"):
            raise StudyError(
                'run.slurm: there is no sbatch here. To try the study out, set cluster = "local".'
            )
        if settings.local and sys.platform == "win32" and (settings.setup or settings.teardown):
            raise StudyError(
                "run.slurm: `setup` and `teardown` are lines for bash, and cannot be tried on Windows."
            )
        self._settings, self._jobs, self._say = settings, jobs, say
        self._folder = jobs.root / "slurm"
        self._folder.mkdir(exist_ok=True)
        self._queue = (
            _LocalQueue(say, self._local_command) if settings.local else Queue(say, settings.clusters())
        )
        self._digest = hashlib.sha256(repr(settings).encode()).hexdigest()[:8]
        self._knows_all_jobs = False
        self._wanted: dict[str, int] = {}  # with how often each has been requeued
        self._given_up: set[str] = set()
        self._finished: set[int] = set()
        self._next_listing = 0.0

    def submit(self, evaluator: Evaluator, number: int, asked: Point) -> _SlurmJob:
        if not self._knows_all_jobs:
            self._queue.read()
        call_file = self._jobs.call_file(number)
        job = self._earlier_job(number, was_queued=call_file.exists())
        write_whole(call_file, pickle.dumps((evaluator, number, asked)))
        if job is None:
            self._knows_all_jobs = False
            job = self._submit(number)
        self._knows_all_jobs = True
        self._wanted[job] = self._queue.entries[job].requeues
        return _SlurmJob(self, job, number, asked)

    def close(self) -> None:
        self._given_up |= self._wanted.keys()
        self._wanted.clear()
        with contextlib.suppress(ClusterError, JobLost):
            self._queue.read()
        self._cancel_needless()

    def outcome(self, number: int, asked: Point) -> Outcome | None:
        if time.monotonic() >= self._next_listing:
            self._finished = self._jobs.finished()  # One listing serves all jobs for a while.
            self._next_listing = time.monotonic() + WATCH_SECONDS
        return self._jobs.outcome(number, asked) if number in self._finished else None

    def ending(self, job: str, number: int) -> Exception | None:
        if self._queue.poll():
            self._next_listing = 0.0  # a job that has ended may have left its outcome since
            self._cancel_needless()
        ending = self._queue.ending(job)
        if ending is None and self._wanted[job] < (requeues := self._queue.entries[job].requeues):
            self._wanted[job] = requeues
            self._say(f"Evaluation {number} stays pending: Slurm has requeued its job {job}.")
        if isinstance(ending, WorkerDied):  # the simulator is a process of its own, and so not the cause
            log = self._log(number)
            lines = text.last_lines(log, MESSAGE_LINES) if log.is_file() else []
            return JobLost("\n  | ".join([f"{ending}. See {log}", *map(excerpt, lines)]))
        return ending

    def release(self, job: str, *, finished: bool) -> None:
        del self._wanted[job]
        if not finished:
            self._given_up.add(job)

    def _earlier_job(self, number: int, *, was_queued: bool) -> str | None:
        """One that serves for this evaluation. A waiting job keeps its place unless the settings changed."""
        script = str(self._script(number))
        for job, entry in self._queue.entries.items():
            if job in self._given_up or not entry.script.startswith(script.rpartition("-")[0] + "-"):
                continue
            if entry.script == script and (not entry.ended or (entry.state == "TIMEOUT" and was_queued)):
                return job
            if not (entry.ended or entry.waiting):
                return job
        return None

    def _submit(self, number: int) -> str:
        settings, script = self._settings, self._script(number)
        command = self._command(number)
        if settings.srun_args:
            command = ["srun", "--nodes=1", "--ntasks=1", "--overlap", *settings.srun_args, *command]
        content = _SCRIPT.format(
            setup="\n".join(settings.setup),
            # With nothing to follow, the shell makes way. If it ended first, Slurm would give no grace time.
            command=("" if settings.teardown else "exec ") + shlex.join(command),
            teardown="\n".join(settings.teardown),
        )
        script.write_bytes(os.fsencode(content))
        output = ["--open-mode=append", "--output=" + str(self._log(number)).replace("%", "%%")]
        return self._queue.submit(str(script), [*output, *settings.arguments()])

    def _command(self, number: int) -> list[str]:
        return serving(batch.__name__, str(self._jobs.call_file(number)))

    def _local_command(self, script: str) -> list[str]:
        """Windows has no bash, and runs the script's one command by itself."""
        number = int(Path(script).name.partition("-")[0])
        return self._command(number) if sys.platform == "win32" else ["bash", script]

    def _cancel_needless(self) -> None:
        """A job that is not wanted may finish what it is doing, but it is not to start."""
        needless = []
        for job, entry in self._queue.entries.items():
            is_stray = entry.script.startswith(f"{self._folder}{os.sep}") and job not in self._wanted
            if (is_stray and entry.waiting) or (job in self._given_up and not entry.ended):
                needless.append(job)
        self._queue.cancel(needless)

    def _script(self, number: int) -> Path:
        return self._folder / f"{number:05d}-{self._digest}.sh"

    def _log(self, number: int) -> Path:
        return self._folder / f"{number:05d}.log"


@dataclass
class _SlurmJob:
    executor: SlurmJobs
    job: str
    number: int
    asked: Point
    _outcome: Outcome | None = None
    _ending: Exception | None = None

    def done(self) -> bool:
        if self._outcome is None:
            self._ending = self._ending or self.executor.ending(self.job, self.number)
            self._outcome = self.executor.outcome(self.number, self.asked)
        return self._outcome is not None or self._ending is not None

    def result(self) -> Outcome:
        self.executor.release(self.job, finished=self._outcome is not None)
        if self._outcome is None:
            assert self._ending is not None
            raise self._ending
        return self._outcome


class _LocalQueue(Queue):
    """Runs the jobs' scripts on this machine at once, to try a study out."""

    def __init__(self, say: Callable[[str], object], command_of: Callable[[str], list[str]]) -> None:
        super().__init__(say, [""])
        self._command_of = command_of
        self._started: dict[str, tuple[subprocess.Popen[bytes], str]] = {}

    def submit(self, script: str, options: Sequence[str]) -> str:
        log = Path(script.rpartition("-")[0] + ".log")
        with log.open("ab") as output:
            process = subprocess.Popen(
                self._command_of(script),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                **processes.DETACHED,
            )
        job = str(len(self._started) + 1)
        self._started[job] = process, script
        self.entries[job] = QueueEntry("RUNNING", script=script)
        return job

    def cancel(self, jobs: Collection[str]) -> None:
        for job in jobs:
            if (process := self._started[job][0]).poll() is not None:
                continue
            if sys.platform == "win32":
                process.terminate()
            else:
                os.killpg(process.pid, signal.SIGTERM)

    def _fetch(self, cluster: str) -> dict[str, QueueEntry]:
        states = {None: "RUNNING", 0: "COMPLETED"}
        return {
            job: QueueEntry(states.get(process.poll(), "FAILED"), script=script)
            for job, (process, script) in self._started.items()
        }
