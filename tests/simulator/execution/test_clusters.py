"""Studies on a real Dask cluster, and the settings for Slurm. Those on a real Slurm are in `../slurm`."""

import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from tests.simulator.gated import WORKERS, await_gate, finish, repeats, write_study
from vrpopt import minimize
from vrpopt.driver import setbacks
from vrpopt.simulator.errors import StudyError
from vrpopt.simulator.execution.slurm_settings import read_slurm_settings

SCRIPT = 'echo $PPID >> "$HERE/parents"; case "$PWD" in *1) echo diverged >&2; exit 4 ;; esac; echo "$1"'


def assert_all_came_back(bench, count):
    history = bench.history()
    assert len(history) == count
    assert [(e.id, e.notes["error"], e.notes["message"]) for e in history if e.failed] == [
        (1, "exit code 4", "diverged")
    ]
    assert all(e.fun == e.x["x"] for e in history if not e.failed)


class Dask:
    """A scheduler and a worker, as processes that can be killed."""

    def __init__(self, folder):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.address = f"tcp://127.0.0.1:{free.getsockname()[1]}"
        self._folder, self.processes = folder, []

    def start(self):
        quiet = ["--no-dashboard", "--dashboard-address=127.0.0.1:0"]
        self.scheduler = self._spawn("scheduler", f"--host={self.address}", *quiet)
        threads = f"--nthreads={WORKERS}"
        self.worker = self._spawn("worker", self.address, "--host=127.0.0.1", "--no-nanny", threads, *quiet)

    def _spawn(self, role, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *arguments]
        self.processes.append(subprocess.Popen(command, cwd=self._folder, stderr=subprocess.DEVNULL))
        return self.processes[-1]


@pytest.fixture
def dask(tmp_path):

    cluster = Dask(tmp_path)
    cluster.start()
    yield cluster
    for process in cluster.processes:
        with process:
            process.kill()


def test_on_a_dask_cluster(bench, dask):
    bench.shell_study(SCRIPT, run=f"max_evals = 4\nworkers = 2\ndask = '{dask.address}'")
    assert bench("run").code == 0
    assert_all_came_back(bench, 4)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_dasks_scheduler_is_ended_and_started_again(bench, dask, number, monkeypatch):
    if number == signal.SIGTERM:  # The client gives its scheduler up at once, so a new one has to connect.
        monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "3s")
        bench.wait_until(lambda: psutil.Process(dask.scheduler.pid).net_connections())
    write_study(bench, f"dask = '{dask.address}'")
    run = bench.start("run")
    await_gate(bench)
    dask.scheduler.send_signal(number)
    dask.scheduler.wait()
    dask.worker.kill()  # as it would end itself, half a minute later
    if number == signal.SIGTERM:
        bench.write("open", "")
        bench.wait_until(lambda: "cannot reach a scheduler" in (bench.results / "log.txt").read_text("utf-8"))
    dask.start()
    assert "the connection to Dask's scheduler was lost" in finish(bench, run)
    assert repeats(bench) == 0


def test_minimize_goes_on_when_dasks_scheduler_is_killed_and_started_again(bench, dask):
    from distributed import Client

    folder = bench.folder

    def fun(x):
        (folder / "started").touch()
        while not (folder / "open").exists():
            time.sleep(0.01)
        return x @ x

    def fault():
        bench.wait_until((folder / "started").exists)
        for process in (dask.scheduler, dask.worker):
            process.kill()
            process.wait()
        bench.write("open", "")
        dask.start()

    with Client(dask.address, timeout=100) as client, ThreadPoolExecutor(1) as background:
        background.submit(fault)
        with pytest.warns(UserWarning) as said:
            result = minimize(fun, [1, 2], executor=client, workers=2, on_error="fail", max_evals=6)
    assert any("the connection to Dask's scheduler was lost" in str(each.message) for each in said)
    assert result.history.fun.tolist() == [x @ x for x in result.history.x] and result.nfev == 6


def test_a_node_of_dask_that_is_shut_down_fails_no_point(bench, dask):
    write_study(bench, f"dask = '{dask.address}'")
    run = bench.start("run")
    await_gate(bench)
    for process in reversed(psutil.Process(dask.worker.pid).children(recursive=True)):
        if "sleep" not in process.name():
            process.terminate()
    await_gate(bench, times=2)
    assert "it was ended on its Dask worker" in finish(bench, run)


def test_slurm_jobs_can_be_tried_on_this_machine(bench):
    setup = "local_setup = ['export N=4'], slurm_setup = ['exit 9']"
    settings = f"cluster = 'local', timeout_min = 5, tasks_per_node = 2, {setup}"
    bench.shell_study(SCRIPT.replace("4", "$N"), run=f"max_evals = 2\nworkers = 2\nslurm = {{ {settings} }}")
    assert bench("run").code == 0
    assert len(set(bench.lines("parents"))) == 2
    assert_all_came_back(bench, 2)


def test_jobs_that_cannot_start_end_the_run_and_blame_no_point(bench, monkeypatch):
    monkeypatch.setattr(setbacks, "MAX_RETRIES", 1)
    monkeypatch.setattr("vrpopt.cluster.slurm.SHORTEST_POLL_SECONDS", 0.1)
    settings = "cluster = 'local', setup = ['echo no such module; exit 1']"
    bench.shell_study(SCRIPT, run=f"slurm = {{ {settings} }}")
    reply = bench("run")
    assert (reply.code, "lost 2 times" in reply.err, "| no such module" in reply.err) == (2, True, True)
    assert (bench.status()["evaluations"], bench.status()["pending"]) == (0, 1)


def test_without_slurm_the_message_says_so(bench, monkeypatch):
    monkeypatch.setenv("PATH", os.fspath(bench.folder / "nothing"))
    bench.shell_study(SCRIPT, run="slurm = {}")
    reply = bench("run")
    assert (reply.code, "no sbatch" in reply.err) == (2, True)


def arguments(timeout=None, retries=0, **content):
    return set(
        read_slurm_settings(
            content, Path("study.toml"), [timeout or float("inf")] * (1 + retries)
        ).arguments()
    )


def test_submitits_keys_become_options_of_sbatch():
    keys = {"name": "wing 2", "mem_gb": 1.5, "tasks_per_node": 4, "slurm_nodes": 2, "gpus_per_node": 0}
    keys |= {"slurm_partition": "a,b", "qos": "long", "slurm_exclusive": True, "slurm_signal_delay_s": 5}
    assert arguments(**keys, slurm_additional_parameters={"mail_type": "END", "contiguous": True}) == {
        *("--job-name=wing 2", "--mem=1536M", "--ntasks-per-node=4", "--nodes=2", "--partition=a,b"),
        *("--qos=long", "--exclusive", "--mail-type=END", "--contiguous"),
    }


def test_every_key_of_submitit_is_known():
    from submitit.slurm import slurm

    for name in slurm.SlurmExecutor._valid_parameters():
        value = {"additional_parameters": {}, "setup": [], "teardown": [], "srun_args": []}.get(name, 1)
        assert arguments(**{f"slurm_{name}": value}) == arguments(**{name: value})


@pytest.mark.parametrize(
    ("study", "limit"),
    [
        ({}, None),
        ({"timeout": 200}, "6"),
        ({"timeout": 200, "retries": 2}, "12"),
        ({"timeout": 200, "timeout_min": 4}, "4"),
        ({"timeout": 200, "timeout_min": 1, "slurm_time": "3:01"}, "3:01"),
        ({"timeout": 86400, "slurm_time": "1-1"}, "1-1"),
        ({"timeout": 86400, "slurm_time": 0}, "0"),
    ],
)
def test_the_time_limit_follows_the_timeout_unless_it_is_given(study, limit):
    assert [a[7:] for a in arguments(**study) if a.startswith("--time=")] == [limit] * (limit is not None)


@pytest.mark.parametrize(
    ("study", "cause"),
    [
        ({"timeout": 200, "timeout_min": 3}, "before the simulator's timeout of 200 s.*timeout_min = 6"),
        ({"timeout": 3600, "slurm_time": "1:00:00"}, "before the simulator's timeout"),
        ({"timeout": 3600, "additional_parameters": {"time": "0-0:30"}}, "before the simulator's timeout"),
        ({"timeout": 1, "slurm_time": "2h"}, "neither whole minutes"),
        ({"slurm_partitoin": "short"}, "partitoin.*Did you mean 'slurm_partition'"),
        ({"nodes": 0}, "nodes: must be a whole number"),
        ({"partition": ["a"]}, "partition: must be text"),
        ({"additional_parameters": {"array": "1-4"}}, "array: cannot be used"),
        ({"cluster": "pbs"}, "cluster: 'pbs' is not known"),
    ],
)
def test_settings_that_cannot_work_are_refused(study, cause):
    with pytest.raises(StudyError, match=f"study.toml: run.slurm.*{cause}"):
        arguments(**study)
