"""Real workers. The objectives are made inside the tests, so that they travel by value as from a notebook."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from types import SimpleNamespace

import loky
import pytest

from tests.support import all_distinct, bowl, every_method, python_command
from vrpopt import Status, VRPOptimizer, minimize
from vrpopt.cluster.errors import JobLost
from vrpopt.driver import setbacks


def is_right(result, budget):
    history = result.history
    values = [x @ x for x in history.x[~history.failed]]
    return (
        len(history) == budget and all_distinct(history.x) and history.fun[~history.failed].tolist() == values
    )


@every_method
def test_a_thread_pool_is_filled_and_left_running(method):
    together = threading.Barrier(4, timeout=60)

    def fun(x):
        if len(first) < 4:
            first.append(x)
            together.wait()
        return bowl(x)

    first = []
    with ThreadPoolExecutor(4) as pool:
        result = minimize(fun, [1, 2, 3], executor=pool, method=method, target=1e-6, max_evals=4000, seed=0)
        assert pool.submit(abs, -1).result() == 1
    assert result.status is Status.TARGET and all_distinct(result.history.x)


def test_a_process_that_dies_costs_one_evaluation(tmp_path):
    def fun(x):
        (tmp_path / str(os.getpid())).touch()
        if x.tolist() == [1, 2]:
            while len(os.listdir(tmp_path)) < 2:  # until the other worker is at work
                time.sleep(0.01)
            (tmp_path / "died").touch()
            os._exit(1)
        while not (tmp_path / "died").exists():
            time.sleep(0.01)
        return x @ x

    result = minimize(fun, [1, 2], workers=2, max_evals=12, seed=0)
    assert is_right(result, 12)
    (failure,) = [evaluation for evaluation in result.history if evaluation.failed]
    assert failure.id == 0 and "TerminatedWorkerError" in failure.notes["error"]
    assert not (tmp_path / str(os.getpid())).exists()


def test_a_function_that_cannot_travel_is_reported():
    lock = threading.Lock()
    with pytest.raises(Exception, match="pickle"):
        minimize(lambda x: lock.locked(), [1, 2], workers=2, max_evals=1)


def test_a_shared_pool_that_breaks_marks_no_point_as_bad(tmp_path):
    with loky.ProcessPoolExecutor(1) as pool, pytest.raises(BrokenExecutor):
        minimize(
            lambda x: os._exit(1),
            [1, 2],
            executor=pool,
            workers=2,
            on_error="fail",
            checkpoint=tmp_path / "run",
        )
    assert VRPOptimizer.load(tmp_path / "run").result.nfev == 0


@pytest.mark.skipif(sys.platform == "win32", reason="signals a process group, as a terminal does")
def test_ctrl_c_ends_the_workers_and_keeps_what_has_finished(tmp_path):
    source = """
        import os, signal, sys, time
        from vrpopt import minimize
        signal.signal(signal.SIGINT, signal.default_int_handler)
        def fun(x):
            if x.tolist() != [1, 2]:
                os.write(1, b"busy\\n")
                time.sleep(600)
            return 5.0
        result = minimize(fun, [1, 2], workers=2, checkpoint=sys.argv[1])
        print(result.status, result.nfev, result.fun)
    """
    command = python_command(source, tmp_path / "run")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, **pipes, text=True, start_new_session=True) as process:
        assert process.stdout.readline() == process.stdout.readline() == "busy\n"
        os.killpg(process.pid, signal.SIGINT)
        output, errors = process.communicate(timeout=120)  # the pipes close when the last worker is gone
    assert (output, errors) == ("INTERRUPTED 1 5.0\n", "")
    assert len(VRPOptimizer.load(tmp_path / "run").pending) == 2


def test_a_dask_cluster():
    import distributed

    options = {"n_workers": 1, "threads_per_worker": 3, "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        for executor in (client, client.get_executor(pure=False)):
            assert is_right(minimize(lambda x: x @ x, [1, 2], executor=executor, workers=3, max_evals=12), 12)


def test_a_restart_of_dask_fails_no_point_and_a_closed_client_says_why(tmp_path):
    import distributed

    def fun(x):
        (tmp_path / "started").touch()
        while not (tmp_path / "open").exists():
            time.sleep(0.01)
        return x @ x

    def meanwhile(action):
        while not (tmp_path / "started").exists():
            time.sleep(0.01)
        action()
        (tmp_path / "open").touch()

    def run(action, **options):
        for path in (tmp_path / "started", tmp_path / "open"):
            path.unlink(missing_ok=True)
        with ThreadPoolExecutor(1) as background:
            background.submit(meanwhile, action)
            return minimize(fun, [1, 2], executor=executor, workers=2, on_error="fail", **options)

    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        executor = client.get_executor()
        with pytest.warns(UserWarning, match="stays pending.*the Dask cluster was restarted"):
            result = run(client.restart, max_evals=6)
        assert is_right(result, 6) and result.nfail == 0
        with pytest.warns(UserWarning), pytest.raises(RuntimeError, match="Dask client has closed"):
            run(client.close, checkpoint=tmp_path / "run")
    stored = VRPOptimizer.load(tmp_path / "run")
    assert (stored.result.nfev, len(stored.pending)) == (0, 2)


@pytest.mark.parametrize("deaths", [1, 2])
def test_a_point_has_failed_only_if_dask_loses_its_worker_twice(short_pauses, deaths):
    import distributed

    def fun(x):
        if len(calls := distributed.get_worker().extensions.setdefault("calls", [])) < deaths:
            calls.append(x)
            raise distributed.KilledWorker("task", SimpleNamespace(address="a node"), 0)
        return x @ x

    options = {"n_workers": 1, "processes": False, "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.Client(protocol="tcp", **options) as client, pytest.warns(UserWarning, match="Killed"):
        result = minimize(fun, [1, 2], executor=client, max_evals=2)
    assert result.history.failed.tolist() == [deaths == 2, False]


class Unreliable(ThreadPoolExecutor):
    """`fault(id)` may raise to refuse a job, or return True to cancel it."""

    def __init__(self, fault):
        super().__init__(2)
        self.fault, self.offers = fault, []

    def submit(self, function, id, x):
        self.offers.append(id)
        if self.fault(id):
            (future := Future()).cancel()
            return future
        return super().submit(function, id, x)


def refuse():
    raise JobLost("too many jobs")


@pytest.fixture
def short_pauses(monkeypatch):
    monkeypatch.setattr(setbacks, "FIRST_PAUSE_SECONDS", 0.001)
    monkeypatch.setattr(setbacks, "LONGEST_PAUSE_SECONDS", 0.004)


@pytest.mark.parametrize(("fault", "cause"), [(lambda: True, "was lost 11 times"), (refuse, "too many jobs")])
def test_a_point_is_tried_a_bounded_number_of_times_and_then_stays_pending(
    tmp_path, short_pauses, fault, cause
):
    options = {"workers": 1, "on_error": "fail", "checkpoint": tmp_path / "run", "max_evals": 3}
    pool = Unreliable(lambda id: id == 1 and fault())
    with pool, pytest.warns(UserWarning) as said, pytest.raises(RuntimeError, match=cause):
        minimize(bowl, [1, 2], executor=pool, **options)
    assert pool.offers == [0] + [1] * 11
    pauses = [str(warning.message).partition(" in ")[2].split()[0] for warning in said]
    assert pauses[:4] == ["0.001", "0.002", "0.004", "0.004"]
    assert [(e.id, e.failed) for e in minimize(bowl, [1, 2], **options).history] == [
        (i, False) for i in range(3)
    ]


def test_a_limit_on_the_number_of_jobs_is_waited_out(short_pauses):
    enough = threading.Event()

    def fault(id):
        if len(pool.offers) > 3 * setbacks.MAX_RETRIES:
            enough.set()
        return id > 0 and not enough.is_set() and refuse()

    with Unreliable(fault) as pool, pytest.warns(UserWarning, match="too many jobs"):
        result = minimize(lambda x: enough.wait(60) * (x @ x), [1, 2], executor=pool, workers=3, max_evals=5)
    assert is_right(result, 5)


def test_a_run_that_is_ending_submits_nothing_again():
    with Unreliable(lambda id: id == 0) as pool, pytest.warns(UserWarning, match="executor cancelled"):
        result = minimize(bowl, [1, 2], executor=pool, callback=lambda result: True)
    assert (pool.offers, result.nfev) == ([0, 1], 1)


@pytest.mark.skipif(sys.platform == "win32", reason="submitit needs POSIX signals")
def test_submitit_with_a_job_that_dies(tmp_path):
    import submitit

    executor = submitit.AutoExecutor(tmp_path, cluster="local")
    executor.update_parameters(timeout_min=5)

    class Impatient:
        """Shortens submitit's wait for the result file of a job that has ended without one."""

        def submit(self, *call):
            job = executor.submit(*call)
            job._results_timeout_s = 0.5
            return job

    def fun(x):
        return os._exit(1) if x.tolist() == [1, 2] else x @ x

    with pytest.warns(UserWarning, match="Evaluation 0 stays pending"):
        result = minimize(fun, [1, 2], executor=Impatient(), workers=2, max_evals=2)
    assert is_right(result, 2) and result.nfail == 1 and result.x.tolist() != [1, 2]
