"""What is made of answers that a Slurm on one machine does not give at will."""

import pytest

from vrpopt.cluster import slurm
from vrpopt.cluster.errors import ClusterError, JobFailed, JobLost, WorkerDied


def queue_showing(monkeypatch, reply):
    monkeypatch.setattr(slurm, "call", lambda *command: reply)
    queue = slurm.Queue(pytest.fail)
    assert queue.poll() and not queue.poll()
    return queue


@pytest.mark.parametrize(
    ("row", "ending"),
    [
        ("7|OUT_OF_MEMORY|OutOfMemory|0|a", JobFailed),
        ("7|BOOT_FAIL|None|0|a", JobLost),
        ("8|RUNNING|None|0|a", JobLost),
        ("7|PENDING|launch failed requeued held|1|a", JobLost),
        ("7|PENDING|BeginTime|11|a", ClusterError),
        ("7|PENDING|QOSMaxWallDurationPerJobLimit|0|a", ClusterError),
        ("7|PENDING|QOSMaxJobsPerUserLimit|0|a", type(None)),
        ("7|PENDING|PartitionTimeLimit|0|a,b", type(None)),
        ("7|A_STATE_OF_TOMORROW|None|0|a", type(None)),
    ],
)
def test_why_a_job_will_give_no_result(monkeypatch, row, ending):
    queue = queue_showing(monkeypatch, f"CLUSTER: other\n9_[1-4]|PENDING|None|0|a|x\n{row}|/a|b.sh\n")
    assert type(queue.ending("7")) is ending


def test_the_result_of_a_completed_job_is_awaited_for_as_long_as_nfs_may_hide_it(monkeypatch):
    queue = queue_showing(monkeypatch, "7|COMPLETED|None|0|a|job.sh\n")
    assert queue.ending("7") is None
    monkeypatch.setattr(slurm, "VISIBLE_SECONDS", -1)
    assert isinstance(queue.ending("7"), WorkerDied)


@pytest.mark.parametrize(
    ("complaint", "kind"),
    [
        ("Invalid account or account/partition combination specified", ClusterError),
        ("Requested time limit is invalid (missing or exceeds some limit)", ClusterError),
        ("Invalid authentication credential", JobLost),
        ("Required partition not available (inactive or drain)", JobLost),
        ("QOSMaxSubmitJobPerUserLimit\nJob violates accounting/QOS policy", JobLost),
    ],
)
def test_only_a_mistake_in_the_request_is_not_tried_again(complaint, kind):
    assert type(slurm.refusal(f"sbatch: error: Batch job submission failed: {complaint}")) is kind
