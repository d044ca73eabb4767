"""Jobs that are sent from the cluster a to the cluster b. Both number their jobs from 1."""

import os
import signal
import time

import pytest
import submitit

from tests.simulator.gated import WORKERS, await_gate, finish, repeats, write_study
from tests.simulator.slurm.daemons import wait_until
from vrpopt import minimize

pytestmark = pytest.mark.parametrize("slurm", ["accounting"], indirect=True)


def hold_bystanders(cluster, count):
    """Jobs of the same user that have nothing to do with the run."""
    return [
        cluster("sbatch", "--parsable", "--hold", "-o", os.devnull, "--wrap", "true") for _ in range(count)
    ]


def test_a_study_follows_its_jobs_and_takes_them_over_after_kill_9(bench, slurm, other, monkeypatch):
    monkeypatch.setenv("SBATCH_CLUSTERS", "b")
    write_study(bench, "slurm = {}")
    first = bench.start("run")
    await_gate(bench)
    other("scancel", other.queue()[0])
    bench.wait_until(lambda: len(bench.lines("waiting")) > WORKERS)
    first.kill()
    assert "on cluster b was cancelled" in first.communicate()[1]
    calls = [bench.results / "jobs" / f"{number}.call" for number in (2, 3)]
    before = [call.read_bytes() for call in calls]
    second = bench.start("run")
    bench.wait_until(lambda: all(call.read_bytes() not in before for call in calls))
    finish(bench, second)
    assert (repeats(bench), len(other.states()), slurm.states()) == (1, len(bench.history()) + 1, [])


@pytest.mark.parametrize("where", ["cluster = 'b'", "clusters = 'a,b'", "clusters = 'all'", ""])
def test_only_the_studys_own_jobs_are_cancelled(bench, slurm, other, monkeypatch, where):
    bystanders = hold_bystanders(slurm, 20)
    slurm("scontrol", "update", "PartitionName=low", "State=DRAIN")  # so that sbatch chooses b
    write_study(bench, f"slurm = {{ additional_parameters = {{ {where} }} }}")
    run = bench.start("run", env=os.environ | {"SLURM_CLUSTERS": "a,b"})
    await_gate(bench)
    other("scontrol", "requeuehold", ",".join(jobs := other.queue()))
    assert set(jobs) <= set(bystanders)
    run.terminate()
    assert run.wait() == 128 + signal.SIGTERM
    wait_until(lambda: not other.queue(), seconds=30)
    assert (other.states().count("CANCELLED"), slurm.states()) == (WORKERS, ["PENDING"] * 20)
    slurm("scancel", *bystanders)


def test_a_cluster_that_is_away_does_not_hold_up_the_other(bench, slurm, other):
    other.stop_controller()
    bench.shell_study("echo 1", run="max_evals = 2\nslurm = { additional_parameters = { clusters = 'a,b' } }")
    assert bench("run").code == 0
    other.start_controller()


def test_an_unknown_cluster_is_refused(bench, slurm):
    bench.shell_study("echo 1", run="slurm = { additional_parameters = { clusters = 'c' } }")
    reply = bench("run")
    assert (reply.code, "No cluster 'c'" in reply.err, "Trying again" in reply.err) == (2, True, False)


def executor_for(folder, **parameters):
    executor = submitit.AutoExecutor(folder, cluster="slurm")
    executor.update_parameters(slurm_additional_parameters=parameters)
    return executor


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("parameters", [{}, {"clusters": "b"}, {"clusters": "a,b"}], ids=str)
def test_submitit_jobs_are_followed(slurm, other, tmp_path, monkeypatch, parameters):
    def fun(x):
        time.sleep(3)  # so that the queue is read meanwhile
        return x @ x

    bystanders = hold_bystanders(slurm, 1)
    slurm("scontrol", "update", "PartitionName=low", "State=DRAIN")
    if not parameters:
        monkeypatch.setenv("SBATCH_CLUSTERS", "b")
    assert minimize(fun, [1, 2], executor=executor_for(tmp_path, **parameters), max_evals=1).fun == 5
    assert (len(other.states()), slurm.states()) == (1, ["PENDING"])
    slurm("scancel", *bystanders)


def test_submitit_jobs_with_one_number_do_not_swap_results(slurm, other, tmp_path, wrap):
    wrap("sbatch", '[ -e "$NOTES/used" ] && exec "$REAL" -M b "$@"; touch "$NOTES/used"; "$REAL" -M a "$@"')
    executor = executor_for(tmp_path, clusters="a,b")
    with pytest.warns(UserWarning, match="another cluster"):
        history = minimize(lambda x: x @ x, [1, 2], executor=executor, workers=2, max_evals=2).history
    assert history.fun.tolist() == [x @ x for x in history.x] and len(history) == 2
