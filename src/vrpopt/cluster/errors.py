"""The ways in which a cluster returns no result. Only `JobFailed` is held against the point at once."""

from __future__ import annotations

MAX_RETRIES = 10  # of a point that is lost or refused, and of a job that Slurm requeues without a bound


class JobLost(Exception):
    """The cluster ended a job, or would not take it. That says nothing about the point, which runs again."""


class WorkerDied(JobLost):
    """The process that evaluated has died, and either the cluster or the function may be the cause."""


class JobFailed(Exception):
    """The evaluation needed more time or memory than its job had. `cause` is short, to be counted."""

    def __init__(self, cause: str, message: str) -> None:
        super().__init__(cause, message)
        self.cause, self.message = cause, message


class ClusterError(RuntimeError):
    """Trying again is of no use. The points stay pending."""
