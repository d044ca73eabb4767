"""`vrpopt run` on a real Slurm."""

import signal
import time

import pytest

from tests.simulator.gated import SCRIPT, WORKERS, await_gate, finish, repeats, write_study
from tests.simulator.slurm.daemons import wait_until

with_accounting = pytest.mark.parametrize("slurm", ["accounting"], indirect=True)


def start(bench, settings="", **study):
    write_study(bench, f"slurm = {{ {settings} }}", **study)
    run = bench.start("run")
    await_gate(bench)
    return run


def running(slurm):
    """The jobs that wait at the gate."""
    wait_until(lambda: slurm.states().count("RUNNING") == len(slurm.queue()) == WORKERS)
    return slurm.queue()


def test_a_job_out_of_time_is_one_failed_evaluation(bench, slurm):
    hang = 'case "$PWD" in *00001) echo >> "$HERE/hung"; exec sleep 600 ;; esac\n'
    write_study(bench, "slurm = { timeout_min = 1 }", script=hang + SCRIPT)
    bench.write("open", "")
    assert bench("run").code == 0
    status = bench.status()
    assert (status["failures"], status["pending"], len(bench.lines("hung"))) == ({"timeout": 1}, 0, 1)
    assert status["best"]["objective"] <= 1e-6
    assert slurm.states().count("TIMEOUT") == 1


def test_a_simulation_that_is_nearly_out_of_time_counts_and_the_queue_is_seldom_read(bench, slurm, wrap):
    notes = wrap("squeue", 'echo >> "$NOTES/calls"; exec "$REAL" "$@"')
    settings = "max_evals = 4\nworkers = 4\nslurm = { timeout_min = 1 }"
    bench.shell_study("sleep 45; echo 7", simulator="timeout = 55", run=settings)
    began = time.monotonic()
    assert bench("run").code == 0
    assert bench.history().fun.tolist() == [7] * 4
    assert len((notes / "calls").read_text()) <= 2 + (time.monotonic() - began) / 2


@pytest.mark.parametrize("slurm", ["accounting", "no accounting"], indirect=True)
def test_a_preemption_a_requeue_and_a_scancel(bench, slurm):
    run = start(bench)
    slurm.preempt()
    await_gate(bench, times=2)
    slurm("scontrol", "requeue", ",".join(running(slurm)))
    await_gate(bench, times=3)
    slurm("scancel", *running(slurm))
    await_gate(bench, times=4)
    said = finish(bench, run)
    assert repeats(bench) == 3 * WORKERS
    assert "has requeued its job" in said and "was cancelled" in said


def test_a_suspension_does_not_count_toward_the_timeout(bench, slurm):
    run = start(bench, simulator="timeout = 15")
    jobs = ",".join(running(slurm))
    assert slurm("squeue", "-h", "-o", "%l").split() == ["3:00"] * WORKERS  # derived from the timeout
    slurm("scontrol", "suspend", jobs)
    time.sleep(20)
    slurm("scontrol", "resume", jobs)
    time.sleep(2)
    finish(bench, run)
    assert repeats(bench) == 0


@with_accounting
def test_a_restart_of_the_controller(bench, slurm):
    run = start(bench)
    slurm.stop_controller()
    bench.write("open", "")
    bench.wait_until(lambda: "took no job" in (bench.results / "log.txt").read_text("utf-8"))
    slurm.start_controller()
    finish(bench, run)
    assert repeats(bench) == 0


def test_after_kill_9_running_and_waiting_jobs_are_taken_over(bench, slurm):
    first = start(bench)
    slurm("scontrol", "requeuehold", held := running(slurm)[0])
    first.kill()
    first.wait()
    second = bench.start("run")
    calls = [bench.results / "jobs" / f"{number}.call" for number in (2, 3)]
    before = [call.read_bytes() for call in calls]
    bench.wait_until(lambda: all(call.read_bytes() not in before for call in calls))
    slurm("scontrol", "release", held)
    finish(bench, second)
    assert (repeats(bench), len(slurm.states())) == (1, len(bench.history()))


def test_a_lost_node_and_a_job_that_dies(bench, slurm):
    run = start(bench, "additional_parameters = { no-requeue = true, exclusive = true }")
    running(slurm)
    slurm.lose("one")
    slurm("scancel", "--full", "--signal=KILL", "--nodelist=two")
    bench.wait_until(lambda: len(bench.lines("waiting")) > WORKERS)
    assert "lost its node" in finish(bench, run)


def test_sigterm_leaves_no_job_behind(bench, slurm):
    run = start(bench)
    suspended, requeued = running(slurm)
    slurm("scontrol", "suspend", suspended)
    slurm("scontrol", "requeuehold", requeued)
    run.terminate()
    assert run.wait() == 128 + signal.SIGTERM
    wait_until(lambda: not slurm.queue() and not bench.alive("waiting"), seconds=30)
    assert (bench.status()["failed"], bench.status()["pending"]) == (0, WORKERS)


def test_two_tasks_by_srun_through_a_preemption_with_grace_time(bench, slurm):
    """Slurm then signals the tasks alone, so the job sees nothing but a simulator that fails."""
    bench.write("solve.sh", SCRIPT)
    rank = 'echo $SLURMD_NODENAME >> "$HERE/nodes"; [ $SLURM_PROCID = 1 ] || sh "$HERE/solve.sh" "$@"'
    bench.write("rank.sh", rank)
    settings = "nodes = 2, tasks_per_node = 1, slurm_partition = 'graceful'"
    run = start(bench, settings, script='srun sh "$HERE/rank.sh" "$@" || exit 1')
    slurm.preempt()
    await_gate(bench, times=2)
    finish(bench, run)
    assert bench.lines("nodes").count("one") == bench.lines("nodes").count("two") >= len(bench.history())


def test_two_tasks_on_a_node_and_the_simulators_own_failures(bench, slurm):
    script = """case "$PWD" in
        *0) srun printenv SLURM_PROCID | grep -c . ;;
        *1) srun sh -c 'exit 4' ;;
        *2) srun sh -c 'echo $$ >> "$HERE/pids"; exec sleep 600' ;;
        *3) echo "$FROM_SETUP" ;;
    esac"""
    more = "slurm_setup = ['export FROM_SETUP=5'], slurm_teardown = ['echo tidied']"
    settings = f"max_evals = 4\nworkers = 4\nslurm = {{ tasks_per_node = 2, {more} }}"
    bench.shell_study(script, simulator="timeout = 15", run=settings)
    assert bench("run").code == 0
    outcomes = {e.id: e.notes.get("error", e.fun) for e in bench.history()}
    assert outcomes == {0: 2, 1: "exit code 4", 2: "timeout", 3: 5}
    assert (len(bench.lines("pids")), bench.alive("pids")) == (2, [])
    assert (bench.results / "slurm" / "00003.log").read_text() == "tidied\n"


def test_sbatch_fails_for_a_moment_and_once_after_it_has_submitted(bench, slurm, wrap):
    script = """echo >> "$NOTES/calls"
    case $(wc -l < "$NOTES/calls") in
        1|2) ;; 3) "$REAL" --hold "$@" > /dev/null ;; *) exec "$REAL" "$@" ;;
    esac
    echo "sbatch: error: Batch job submission failed: Socket timed out on send/recv operation" >&2; exit 1"""
    wrap("sbatch", script)
    write_study(bench, "slurm = {}")
    run = bench.start("run")
    bench.wait_until(lambda: bench.lines("waiting"))
    slurm("scontrol", "release", "1")
    said = finish(bench, run)
    assert all(f"Trying again in {seconds} s" in said for seconds in (1, 2, 4))
    assert len(slurm.states()) == len(bench.history())


def test_a_run_that_is_itself_a_job_and_arguments_for_srun(bench, slurm, monkeypatch):
    settings = "max_evals = 1\nslurm = { slurm_srun_args = ['--job-name=inner'] }"
    bench.shell_study('echo "$SLURM_STEP_NUM_TASKS$SLURM_NTASKS_PER_NODE"', run=settings)
    with monkeypatch.context() as inside:
        for name, value in {"SLURM_JOB_ID": "77", "SLURM_NTASKS_PER_NODE": "9", "SQUEUE_NAMES": "x"}.items():
            inside.setenv(name, value)
        assert bench("run").code == 0
    assert bench.history().fun.tolist() == [1]


def test_settings_that_slurm_can_never_meet_are_refused(bench, slurm):
    for settings, cause in [
        ("slurm_partition = 'none'", "Invalid partition"),
        ("mem_gb = 9999", "can not be satisfied"),
        # Slurm's reason is PartitionConfig at first, and PartitionTimeLimit once its scheduler has run.
        ("slurm_partition = 'short', timeout_min = 10", "can never start in the partition short"),
        ("cpus_per_task = 99", "PartitionConfig"),
        ("partition = 'narrow', nodes = 2", "can never start in the partition narrow"),
        ("nodes = 3", "PartitionNodeLimit"),
    ]:
        bench.shell_study("echo 1", run=f"workers = 2\nslurm = {{ {settings} }}")
        reply = bench("run")
        assert (reply.code, cause in reply.err, "Trying again" in reply.err) == (2, True, False), reply.err
        assert len(bench.history()) == 0


@pytest.mark.parametrize("slurm", ["limits"], indirect=True)
def test_a_job_outside_enforced_limits_is_reported(bench, slurm):
    bench.shell_study("echo 1", run="slurm = { partition = 'narrow', nodes = 2 }")
    reply = bench("run")
    assert (reply.code, "Trying again" in reply.err) == (2, False)
    assert "Node count specification invalid" in reply.err
    for qos, limit, reason in [
        ("large", "MinTRESPerJob=cpu=3", "QOSMinCpuNotSatisfied"),
        ("small", "MaxTRESPerNode=cpu=1", "QOSMaxCpuPerNode"),
    ]:
        # In this database the user's own limits are zero, and those of a QOS go before them.
        room = ["MaxJobsPerUser=9", "MaxJobsAccruePerUser=9", "MaxSubmitJobsPerUser=9", "MaxWall=9:00:00"]
        slurm("sacctmgr", "-i", "add", "qos", qos, limit, *room)
        wait_until(lambda qos=qos: f"QOS={qos}(" in slurm("scontrol", "show", "assoc_mgr"))
        bench.shell_study("echo 1", run=f"slurm = {{ qos = '{qos}', cpus_per_task = 2 }}")
        reply = bench("run")
        assert (reply.code, reason in reply.err, "Trying again" in reply.err) == (2, True, False), reply.err


def test_a_job_that_is_held_or_whose_partition_is_down_is_reported_and_awaited(bench, slurm):
    def await_report(reason):
        log = bench.results / "log.txt"
        bench.wait_until(lambda: log.exists() and f"waits: {reason}" in log.read_text("utf-8"))

    slurm("scontrol", "update", "PartitionName=low", "State=DOWN")
    write_study(bench, "slurm = {}")
    run = bench.start("run")
    await_report("PartitionDown")
    slurm("scontrol", "update", "PartitionName=low", "State=UP")
    await_gate(bench)
    slurm("scontrol", "requeuehold", held := running(slurm)[0])
    await_report("job requeued in held state")
    slurm("scontrol", "release", held)
    assert finish(bench, run).count("PartitionDown") == 1


def test_vectors_from_jobs_outlast_their_folders_and_a_change_of_the_objective(bench, slurm):
    more = "[outputs]\nv = { column = 1 }\n[objective]\nminimize = 'sum(v)'"
    bench.shell_study('printf "$1\\n$2\\n"', run='max_evals = 2\nkeep = "none"\nslurm = {}', more=more)
    assert bench("run").code == 0 and not list(bench.results.glob("evaluations/*"))
    bench.edit("study.toml", "sum(v)", "max(v)")
    bench.edit("study.toml", "max_evals = 2", "max_evals = 3")
    assert "Scored 2 stored evaluations anew" in bench("run").err
    history = bench.history()
    assert history.fun.tolist() == history.x.max(axis=1).tolist() and len(history) == 3
