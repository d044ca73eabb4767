"""`minimize` with a submitit executor, on a real Slurm. The objectives travel by value."""

import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import submitit

from tests.simulator.slurm.daemons import wait_until
from vrpopt import minimize

pytestmark = pytest.mark.filterwarnings("ignore:.*stays pending")


def executor_in(folder, **settings):
    executor = submitit.AutoExecutor(folder, cluster="slurm")
    executor.update_parameters(**{"timeout_min": 10} | settings)
    return executor


def test_a_job_has_all_its_time_and_fails_when_out_of_time(slurm, tmp_path):
    def fun(x):
        if x.tolist() == [1, 2]:  # so that the test need not wait for two minutes
            subprocess.run(["scontrol", "update", f"JobId={os.environ['SLURM_JOB_ID']}", "TimeLimit=1"])
            time.sleep(600)
        time.sleep(45)  # submitit would end the job within 30 s
        return x @ x

    result = minimize(fun, [1, 2], executor=executor_in(tmp_path, timeout_min=2), workers=2, max_evals=2)
    assert {e.id: e.notes.get("error") for e in result.history} == {0: "timeout", 1: None}


def test_what_slurm_does_to_a_job_is_not_held_against_its_point(slurm, tmp_path):
    def fun(x):
        script = "echo >> started; until [ -e open ]; do sleep 0.2; done; echo >> finished"
        subprocess.run(script, shell=True, cwd=tmp_path, check=True)
        return x @ x

    def await_start(count):
        wait_until(
            lambda: (tmp_path / "started").exists() and len((tmp_path / "started").read_text()) == count
        )
        return slurm.queue()[0]

    with ThreadPoolExecutor(1) as background:
        options = {"executor": executor_in(tmp_path), "max_evals": 1, "on_error": "fail"}
        run = background.submit(minimize, fun, [1, 2], **options)
        try:
            await_start(1)
            slurm.preempt()
            slurm("scontrol", "suspend", job := await_start(2))
            time.sleep(6)
            slurm("scontrol", "resume", job)
            slurm("scancel", job)
            await_start(3)
        finally:
            (tmp_path / "open").touch()
        assert run.result().history.fun.tolist() == [5]
    assert (tmp_path / "finished").read_text() == "\n"


def test_a_function_that_ends_its_job_twice_has_failed(slurm, tmp_path, wrap):
    def fun(x):
        return os._exit(1) if x.tolist() == [1, 2] else x @ x

    wrap(
        "sbatch", '[ -e "$NOTES/failed" ] && exec "$REAL" "$@"; touch "$NOTES/failed"; echo busy >&2; exit 1'
    )
    with pytest.warns(UserWarning, match="took no job.*busy"):
        result = minimize(fun, [1, 2], executor=executor_in(tmp_path), workers=2, max_evals=2)
    assert {e.id: e.failed for e in result.history} == {0: True, 1: False}
    assert sorted(slurm.states())[1:] == ["FAILED", "FAILED"]


def test_a_function_that_starts_two_tasks(slurm, tmp_path):
    def fun(x):
        return len(subprocess.check_output(["srun", "printenv", "SLURM_PROCID"]).split())

    executor = executor_in(tmp_path, tasks_per_node=2, slurm_use_srun=False)
    assert minimize(fun, [1, 2], executor=executor, max_evals=1).fun == 2
