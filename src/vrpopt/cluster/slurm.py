"""Slurm's commands, and what its queue says about a job."""

from __future__ import annotations

import math
import os
import re
import subprocess
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from vrpopt.cluster.errors import ClusterError, JobFailed, JobLost, WorkerDied

MAX_REQUEUES = 10  # Slurm itself sets no bound
COMMAND_SECONDS = 120  # Slurm's commands give up sooner by themselves, unless they hang.
VISIBLE_SECONDS = 90  # By default, NFS may hide a file that another machine has written for 60 s.

# Results arrive as files, so the queue is read only to notice jobs that end without one. The pause is a
# share of the run's age. The longest is well below the 300 s for which Slurm remembers a job by default.
SHORTEST_POLL_SECONDS, LONGEST_POLL_SECONDS, POLL_SHARE = 2.0, 30.0, 0.1

_FIELDS = ("JobID", "State", "Reason", "RestartCnt", "Partition", "Command")
_LOSSES = {
    "BOOT_FAIL": "lost its node",
    "CANCELLED": "was cancelled",
    "DEADLINE": "missed its deadline",
    "NODE_FAIL": "lost its node",
    "PREEMPTED": "was pre-empted",
}
_FAILURES = {"TIMEOUT": ("timeout", "time"), "OUT_OF_MEMORY": ("out of memory", "memory")}
_ENDED = {*_LOSSES, *_FAILURES, "COMPLETED", "FAILED"}
# Slurm accepts such jobs by default, and keeps them waiting for ever.
_NEVER_STARTS = re.compile(r"Partition(TimeLimit|Config)|(QOS|Assoc)Max\w+PerJob\w*|DependencyNeverSatisfied")
_HELD_AFTER_FAULT = re.compile(r"failed.requeued.held")
_UNREACHABLE = re.compile(r"Unable to contact|timed out|Zero Bytes", re.IGNORECASE)
_MISTAKE = re.compile(
    r"invalid (?!auth|cred|proto|user id)|is invalid|unrecognized option|is ambiguous|requires an argument"
    r"|configuration is not available|can ?not be satisfied|More processors requested",
    re.IGNORECASE,
)
# These say where the controller is and who we are. The other SLURM_ variables of a job describe that job.
_SITE_VARIABLES = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT")


def call(program: str, *arguments: str) -> str:
    """The output of one of Slurm's commands."""
    try:
        reply = subprocess.run(
            [program, *arguments],
            env=_environment(),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=COMMAND_SECONDS,
        )
    except FileNotFoundError:
        raise ClusterError(f"Slurm's command {program} is not on the PATH") from None
    except subprocess.TimeoutExpired:
        raise JobLost(f"{program} timed out") from None
    if reply.returncode:
        raise refusal(f"{program} failed: {reply.stderr.decode(errors='replace')}")
    return os.fsdecode(reply.stdout)


def refusal(complaint: str) -> ClusterError | JobLost:
    """Whatever is not known to be a mistake in the request is taken to pass."""
    return (ClusterError if _MISTAKE.search(complaint) else JobLost)(" ".join(complaint.split()))


def _environment() -> dict[str, str]:
    """Ours, without the user's filters on the queue and without the traces of a job that we run in."""
    dropped = ("SQUEUE_", "SCANCEL_", *(("SLURM_", "SRUN_") if "SLURM_JOB_ID" in os.environ else ()))
    return {
        name: value
        for name, value in os.environ.items()
        if name in _SITE_VARIABLES or not name.startswith(dropped)
    }


def is_disturbed() -> bool:
    """From within a job: whether Slurm may be the cause of a failure that has just happened.

    Slurm ends the steps that `srun` has started before it tells the job, and during the grace time of a
    pre-emption it does not tell the job at all. While the controller is away, `srun` cannot start.
    """
    if "SLURM_JOB_ID" not in os.environ:
        return False
    job = os.environ["SLURM_JOB_ID"]
    try:
        reply = call("squeue", "--noheader", "--states=all", f"--jobs={job}", "--Format=State,PreemptTime")
    except (ClusterError, JobLost) as error:  # a container may have no Slurm, or no right to ask it
        return bool(_UNREACHABLE.search(str(error)))
    state, preempted = [*reply.split(), "", ""][:2]
    return state in {*_ENDED, "COMPLETING", "PENDING"} or preempted[:1].isdigit()


@dataclass(frozen=True)
class QueueEntry:
    state: str = "PENDING"
    reason: str = ""
    requeues: int = 0
    partition: str = ""
    script: str = ""

    @property
    def ended(self) -> bool:
        return self.state in _ENDED

    @property
    def waiting(self) -> bool:
        return self.state == "PENDING"


class Queue:
    """The user's jobs, all from one call of `squeue`. Unlike `sacct`, that needs no accounting."""

    def __init__(self, say: Callable[[str], object], where: Sequence[str] = ()) -> None:
        self.entries: dict[str, QueueEntry] = {}
        self._say, self._where = say, where
        self._opened, self._next_poll = time.monotonic(), -math.inf
        self._answers = True
        self._completed: dict[str, float] = {}

    def submit(self, script: str, options: Sequence[str]) -> str:
        reply = call("sbatch", "--parsable", *options, script)
        if not (found := re.search(r"^(\d+)(;.*)?$", reply, re.MULTILINE)):
            raise JobLost(f"sbatch named no job: {reply.strip()}")
        self.entries[found[1]] = QueueEntry(script=script)
        return found[1]

    def read(self) -> None:
        try:
            self.entries = self._fetch()
        finally:
            now = time.monotonic()
            pause = max(POLL_SHARE * (now - self._opened), SHORTEST_POLL_SECONDS)
            self._next_poll = now + min(pause, LONGEST_POLL_SECONDS)

    def poll(self) -> bool:
        """Read the queue if that is due. Returns whether it was read."""
        if time.monotonic() < self._next_poll:
            return False
        answered, self._answers = self._answers, False
        try:
            self.read()
        except (ClusterError, JobLost) as error:
            if answered:
                self._say(f"{error}. Waiting for Slurm to answer again.")
        else:
            self._answers = True
        return self._answers

    def ending(self, job: str) -> Exception | None:
        """For a job that has left no result: why none will come, or None while one may."""
        entry, name = self.entries.get(job), f"Slurm job {job}"
        if entry is None:
            return JobLost(f"{name} has vanished from the queue")
        if entry.state in _LOSSES:
            return JobLost(f"{name} {_LOSSES[entry.state]}")
        if entry.state in _FAILURES:
            cause, lacking = _FAILURES[entry.state]
            return JobFailed(cause, f"{name} ran out of {lacking}")
        if entry.state == "FAILED":
            return WorkerDied(f"{name} ended without a result")
        if entry.state == "COMPLETED":
            waited = time.monotonic() - self._completed.setdefault(job, time.monotonic())
            return WorkerDied(f"{name} ended without a result") if waited > VISIBLE_SECONDS else None
        if entry.requeues > MAX_REQUEUES:
            return ClusterError(f"{name} has been requeued {entry.requeues} times")
        if entry.waiting and _HELD_AFTER_FAULT.search(entry.reason):
            return JobLost(f"{name} could not be launched")
        # With several partitions, the reason is that of only one of them.
        if entry.waiting and _NEVER_STARTS.fullmatch(entry.reason) and "," not in entry.partition:
            return ClusterError(f"{name} can never start in the partition {entry.partition}: {entry.reason}")
        return None

    def cancel(self, jobs: Collection[str]) -> None:
        if jobs:
            try:
                call("scancel", "--quiet", *self._where, *jobs)
            except (ClusterError, JobLost) as error:
                self._say(f"{error}. These jobs are not needed any more: {' '.join(jobs)}")

    def _fetch(self) -> dict[str, QueueEntry]:
        scope = ("--all", "--states=all", f"--user={os.getuid()}", *self._where)
        reply = call("squeue", "--noheader", *scope, f"--Format={':|,'.join(_FIELDS)}:")
        rows = (line.split("|", len(_FIELDS) - 1) for line in reply.split("\n") if "|" in line)
        return {
            job: QueueEntry(state, reason, int(requeues), partition, script)
            for job, state, reason, requeues, partition, script in (r for r in rows if r[0].isdigit())
        }
