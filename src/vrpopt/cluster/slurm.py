"""Slurm's commands, and what its queue says about a job.

A job has the name that `sbatch --parsable` gives it: "101", or "101;b" if it was sent to the cluster b.
"""

from __future__ import annotations

import contextlib
import math
import os
import re
import subprocess
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass

from vrpopt.cluster.errors import MAX_RETRIES, ClusterError, JobFailed, JobLost, WorkerDied

COMMAND_SECONDS = 120  # Slurm's commands give up sooner by themselves, unless they hang.
VISIBLE_SECONDS = 90  # By default, NFS may hide a file that another machine has written for 60 s.

# Results arrive as files, so the queue is read only to notice jobs that end without one. The pause is a
# share of the run's age. The longest is well below the 300 s for which Slurm remembers a job by default.
SHORTEST_POLL_SECONDS, LONGEST_POLL_SECONDS, POLL_SHARE = 2.0, 30.0, 0.1

_FIELDS = ("JobID", "Cluster", "State", "Reason", "RestartCnt", "Partition", "Command")
_LOSSES = {
    "BOOT_FAIL": "lost its node",
    "CANCELLED": "was cancelled",
    "DEADLINE": "missed its deadline",
    "NODE_FAIL": "lost its node",
    "PREEMPTED": "was pre-empted",
}
_FAILURES = {"TIMEOUT": ("timeout", "time"), "OUT_OF_MEMORY": ("out of memory", "memory")}
_ENDED = {*_LOSSES, *_FAILURES, "COMPLETED", "FAILED"}
_WAITING = {"PENDING", "REQUEUED", "REQUEUE_FED", "REQUEUE_HOLD", "RESV_DEL_HOLD", "SPECIAL_EXIT"}
# These reasons to wait pass by themselves. The user hears of any other.
_ORDINARY_REASONS = {"", "None", "Priority", "Resources", "BeginTime", "Prolog", "Cleaning", "SchedDefer"}
# Slurm accepts such jobs by default, and keeps them waiting for ever.
_NEVER_STARTS = re.compile(
    r"Partition(TimeLimit|NodeLimit|Config)|(QOS|Assoc)Max\w+Per(Job|Node)|QOSMin|MaxMemPerLimit|InvalidQOS"
    r"|BadConstraints|DependencyNeverSatisfied|(QOS|Account)NotAllowed|permitted.to.use.this.partition"
)
_HELD_AFTER_FAULT = re.compile(r"fail.*requeued.held|JobHoldMaxRequeue")
_UNREACHABLE = re.compile(r"Unable to contact|timed out|Zero Bytes", re.IGNORECASE)
_MISTAKE = re.compile(
    r"\binvalid\b(?! auth| cred| proto| user id| entry)|unrecognized option|is ambiguous|requires an argument"
    r"|configuration is not available|can ?not be satisfied|More processors requested|No partition specified"
    r"|not in this partition|dependency problem|Access denied to requested|No cluster .* known",
    re.IGNORECASE,
)
# These say where the controller is and who we are. The other SLURM_ variables of a job describe that job.
_SITE_VARIABLES = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT")


def call(program: str, *arguments: str) -> str:
    """The output of one of Slurm's commands."""
    try:
        reply = subprocess.run(
            [program, *arguments],
            env=_environment(program),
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
    is_mistake = _MISTAKE.search(complaint) or _NEVER_STARTS.search(complaint)
    return (ClusterError if is_mistake else JobLost)(" ".join(complaint.split()))


def destinations(option: str = "", directive: str = "") -> list[str]:
    """The clusters among which `sbatch` chooses, given its option or the script's. Ours has no name."""
    names = option or os.environ.get("SLURM_CLUSTERS") or os.environ.get("SBATCH_CLUSTERS") or directive
    return names.lower().split(",")


def job_name(number: str, cluster: str) -> str:
    return f"{number};{cluster}" if cluster else number


def _cluster_of(job: str) -> str:
    return job.partition(";")[2]


def _on(cluster: str) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def _described(job: str) -> str:
    return f"Slurm job {job.replace(';', ' on cluster ')}"


def _environment(program: str) -> dict[str, str]:
    """Ours, without the user's filters on the queue and without the traces of a job that we run in."""
    dropped = ("SQUEUE_", "SCANCEL_", *(("SLURM_", "SRUN_") if "SLURM_JOB_ID" in os.environ else ()))
    kept = {
        name: value
        for name, value in os.environ.items()
        if name in _SITE_VARIABLES or not name.startswith(dropped)
    }
    if program != "sbatch":  # They would act on a job's number in each of these clusters.
        kept.pop("SLURM_CLUSTERS", None)
    return kept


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
    return state in {*_ENDED, *_WAITING, "COMPLETING"} or preempted[:1].isdigit()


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
        return self.state in _WAITING


class Queue:
    """The user's jobs, from one call of `squeue` for each cluster. Unlike `sacct`, it needs no accounting."""

    def __init__(self, say: Callable[[str], object], clusters: Iterable[str] = ()) -> None:
        self.entries: dict[str, QueueEntry] = {}
        self.clusters = set(clusters)
        self._say = say
        self._opened, self._next_poll = time.monotonic(), -math.inf
        self._errors: dict[str, Exception] = {}  # of the latest reading, by cluster
        self._reported = set(_ORDINARY_REASONS)
        self._completed: dict[str, float] = {}

    def submit(self, script: str, options: Sequence[str]) -> str:
        reply = call("sbatch", "--parsable", *options, script)
        if not (found := re.search(r"^\d+(;\S+)?$", reply, re.MULTILINE)):
            raise JobLost(f"sbatch named no job: {reply.strip()}")
        self.follow(found[0], script)
        return found[0]

    def follow(self, job: str, script: str = "") -> None:
        self.entries[job] = QueueEntry(script=script)
        if "all" not in self.clusters:
            self.clusters.add(_cluster_of(job))

    def read(self) -> None:
        """A cluster that does not answer keeps its entries. Raises if none answers."""
        errors: dict[str, Exception] = {}
        for cluster in sorted(self.clusters):
            try:
                fresh = self._fetch(cluster)
            except (ClusterError, JobLost) as error:
                errors[cluster] = error
            else:
                others = (job for job in self.entries if cluster not in (_cluster_of(job), "all"))
                self.entries = {job: self.entries[job] for job in others} | fresh
        now = time.monotonic()
        pause = max(POLL_SHARE * (now - self._opened), SHORTEST_POLL_SECONDS)
        self._next_poll = now + min(pause, LONGEST_POLL_SECONDS)
        self._errors = errors
        if errors and len(errors) == len(self.clusters):
            raise next(iter(errors.values()))

    def poll(self) -> bool:
        """Read the queue if that is due. Returns whether any of it was read."""
        if time.monotonic() < self._next_poll:
            return False
        were_silent = set(self._errors)
        with contextlib.suppress(ClusterError, JobLost):
            self.read()
        for cluster in self._errors.keys() - were_silent:
            self._say(f"{self._errors[cluster]}. Waiting for Slurm to answer again.")
        return len(self._errors) < len(self.clusters)

    def ending(self, job: str) -> Exception | None:
        """For a job that has left no result: why none will come, or None while one may."""
        entry, name = self.entries.get(job), _described(job)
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
        if entry.requeues > MAX_RETRIES:
            return ClusterError(f"{name} has been requeued {entry.requeues} times")
        return self._obstacle(name, entry) if entry.waiting else None

    def cancel(self, jobs: Collection[str]) -> None:
        for cluster in sorted(set(map(_cluster_of, jobs))):
            numbers = [job.partition(";")[0] for job in jobs if _cluster_of(job) == cluster]
            try:
                call("scancel", "--quiet", *_on(cluster), *numbers)
            except (ClusterError, JobLost) as error:
                names = ", ".join(_described(job_name(number, cluster)) for number in numbers)
                self._say(f"{error}. Not needed any more: {names}")

    def _obstacle(self, name: str, entry: QueueEntry) -> Exception | None:
        if _HELD_AFTER_FAULT.search(entry.reason):
            return JobLost(f"{name} could not be launched: {entry.reason}")
        # With several partitions, the reason is that of only one of them.
        if _NEVER_STARTS.search(entry.reason) and "," not in entry.partition:
            return ClusterError(f"{name} can never start in the partition {entry.partition}: {entry.reason}")
        if entry.reason not in self._reported:
            self._reported.add(entry.reason)
            self._say(f"{name} cannot start for now, and waits: {entry.reason}")
        return None

    def _fetch(self, cluster: str) -> dict[str, QueueEntry]:
        scope = ("--all", "--states=all", f"--user={os.getuid()}", *_on(cluster))
        reply = call("squeue", "--noheader", *scope, f"--Format={':|,'.join(_FIELDS)}:")
        rows = (line.split("|", len(_FIELDS) - 1) for line in reply.split("\n") if "|" in line)
        return {
            job_name(number, cluster and home): QueueEntry(state, reason, int(requeues), partition, script)
            for number, home, state, reason, requeues, partition, script in rows
            if number.isdigit()
        }
