"""What is made of answers that a Slurm on one machine does not give at will."""

import pytest

from vrpopt.cluster import slurm
from vrpopt.cluster.errors import ClusterError, JobFailed, JobLost, WorkerDied


def queue_showing(monkeypatch, reply, say=print):
    monkeypatch.setattr(slurm, "call", lambda *command: reply)
    queue = slurm.Queue(say, [""])
    assert queue.poll() and not queue.poll()
    return queue


@pytest.mark.parametrize(
    ("row", "ending"),
    [
        ("7|a|OUT_OF_MEMORY|OutOfMemory|0|a", JobFailed),
        ("7|a|BOOT_FAIL|None|0|a", JobLost),
        ("8|a|RUNNING|None|0|a", JobLost),
        ("7|a|PENDING|launch failed requeued held|1|a", JobLost),
        ("7|a|PENDING|BeginTime|11|a", ClusterError),
        ("7|a|PENDING|QOSMaxWallDurationPerJobLimit|0|a", ClusterError),
        ("7|a|REQUEUE_HOLD|launch failure limit exceeded requeued held|5|a", JobLost),
        ("7|a|PENDING|Job's QOS not permitted to use this partition (a allows b not c)|0|a", ClusterError),
        *(
            (f"7|a|PENDING|{reason}|0|a", ClusterError)
            for reason in ["PartitionNodeLimit", "MaxMemPerLimit", "QOSMinGRES", "QOSMaxMemoryPerNode"]
        ),
        ("7|a|PENDING|InvalidQOS|0|a", ClusterError),
        ("7|a|PENDING|BadConstraints|0|a", ClusterError),
        ("7|a|PENDING|QOSMaxNodePerUserLimit|0|a", type(None)),
        ("7|a|PENDING|QOSMaxJobsPerUserLimit|0|a", type(None)),
        ("7|a|PENDING|PartitionTimeLimit|0|a,b", type(None)),
        ("7|a|A_STATE_OF_TOMORROW|None|0|a", type(None)),
    ],
)
def test_why_a_job_will_give_no_result(monkeypatch, row, ending):
    queue = queue_showing(monkeypatch, f"CLUSTER: other\n9_[1-4]|a|PENDING|None|0|a|x\n{row}|/a|b.sh\n")
    assert type(queue.ending("7")) is ending


@pytest.mark.parametrize(
    ("state", "reason", "reports"),
    [
        ("PENDING", "Priority", 0),
        ("PENDING", "AReasonOfTomorrow", 1),
        ("REQUEUE_HOLD", "job requeued in held state", 1),
        ("RESV_DEL_HOLD", "ReservationDeleted", 1),
    ],
)
def test_an_unusual_reason_to_wait_is_reported_once(monkeypatch, state, reason, reports):
    said = []
    queue = queue_showing(monkeypatch, "".join(f"{n}|a|{state}|{reason}|0|a|x\n" for n in "78"), said.append)
    assert [queue.ending(job) for job in "787"] == [None] * 3
    assert said == [f"Slurm job 7 cannot start for now, and waits: {reason}"] * reports


def test_the_result_of_a_completed_job_is_awaited_for_as_long_as_nfs_may_hide_it(monkeypatch):
    queue = queue_showing(monkeypatch, "7|a|COMPLETED|None|0|a|job.sh\n")
    assert queue.ending("7") is None
    monkeypatch.setattr(slurm, "VISIBLE_SECONDS", -1)
    assert isinstance(queue.ending("7"), WorkerDied)


@pytest.mark.parametrize(
    ("complaint", "kind"),
    [
        ("Invalid account or account/partition combination specified", ClusterError),
        ("Requested time limit is invalid (missing or exceeds some limit)", ClusterError),
        ("Node count specification invalid", ClusterError),
        ("QOSMinGRES\nJob violates accounting/QOS policy", ClusterError),
        ("User's group not permitted to use this partition", ClusterError),
        ("'b' can't be reached now, or it is an invalid entry for --cluster.", JobLost),
        ("Invalid authentication credential", JobLost),
        ("Required partition not available (inactive or drain)", JobLost),
        ("QOSMaxSubmitJobPerUserLimit\nJob violates accounting/QOS policy", JobLost),
    ],
)
def test_only_a_mistake_in_the_request_is_not_tried_again(complaint, kind):
    assert type(slurm.refusal(f"sbatch: error: Batch job submission failed: {complaint}")) is kind
