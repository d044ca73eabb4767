import pytest

SCRIPT = 'echo $PPID >> "$HERE/parents"; case "$PWD" in *1) echo diverged >&2; exit 4 ;; esac; echo "$1"'


def assert_all_came_back(bench, count):
    history = bench.history()
    assert len(history) == count
    assert [(e.id, e.notes["error"], e.notes["message"]) for e in history if e.failed] == [
        (1, "exit code 4", "diverged")
    ]
    assert all(e.fun == e.x["x"] for e in history if not e.failed)


def test_on_a_dask_cluster(bench):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(processes=True, **options) as cluster:
        bench.shell_study(SCRIPT, run=f"max_evals = 6\nworkers = 2\ndask = '{cluster.scheduler_address}'")
        assert bench("run").code == 0
        assert set(map(int, bench.lines("parents"))) <= {worker.pid for worker in cluster.workers.values()}
    assert_all_came_back(bench, 6)


def test_through_submitit(bench):
    pytest.importorskip("submitit")
    bench.shell_study(
        SCRIPT, run="max_evals = 2\nworkers = 2\nslurm = { cluster = 'local', timeout_min = 5 }"
    )
    assert bench("run").code == 0
    assert len(set(bench.lines("parents"))) == 2
    assert_all_came_back(bench, 2)


def test_a_mistyped_slurm_setting(bench):
    pytest.importorskip("submitit")
    bench.shell_study(SCRIPT, run="slurm = { cluster = 'local', slurm_partitoin = 'short' }")
    reply = bench("run")
    assert (reply.code, "partitoin" in reply.err) == (2, True)
