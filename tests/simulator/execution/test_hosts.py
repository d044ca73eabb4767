"""NFS, Windows and file systems without locks: their faults are put into the calls that would give them."""

import errno
import os
import runpy
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from vrpopt.core import locks
from vrpopt.simulator.errors import Stopped
from vrpopt.simulator.execution.evaluator import Evaluator
from vrpopt.simulator.execution.jobs import Jobs
from vrpopt.simulator.program import launch, processes
from vrpopt.simulator.study.definition import read_study

# Python imports this at its start, so it reaches the processes that a run starts too.
NO_FLOCK = """
import errno, fcntl
def flock(*arguments):
    raise OSError(errno.ENOSYS, "Function not implemented")
fcntl.flock = flock
"""


def test_without_flock_a_study_warns_and_goes_on_even_after_kill_9(bench, monkeypatch):
    bench.write("site/sitecustomize.py", NO_FLOCK)
    monkeypatch.setenv("PYTHONPATH", str(bench.folder / "site"), prepend=os.pathsep)
    script = 'echo $$ >> "$HERE/pids"; until [ -e "$HERE/go" ]; do sleep 0.02; done; echo 42'
    bench.shell_study(script, run="max_evals = 1")
    first = bench.start("run")
    bench.wait_until(lambda: bench.lines("pids"))
    (supervisor,) = psutil.Process(first.pid).children()
    first.kill()
    second = bench.start("run")
    bench.wait_until(lambda: len(bench.lines("pids")) == 2)
    bench.write("supervisor", str(supervisor.pid))
    bench.wait_until(lambda: not bench.alive("supervisor"))
    assert not Jobs(bench.results).finished()  # The first attempt was ended, and has not failed.
    bench.write("go", "")
    assert "cannot be locked" in second.communicate()[1]
    assert (second.returncode, bench.history().fun.tolist()) == (0, [42])
    status = bench.start("status")
    assert "1 evaluations done" in status.communicate()[0]


def test_an_attempt_that_is_stopped_spares_the_one_that_took_its_folder(bench):
    def attempt(name, stop_requested):
        script = f"echo $$ > {name}; until [ -e go ]; do sleep 0.02; done"
        launch.run_commands([script], bench.folder, os.environ, None, None, stop_requested)

    with ThreadPoolExecutor(2) as threads:
        first = threads.submit(attempt, "first", lambda: bool(bench.lines("second")))
        second = threads.submit(attempt, "second", lambda: False)
        ending = first.exception()
        bench.write("go", "")
    assert isinstance(ending, Stopped)
    assert second.exception() is None


def test_an_attempt_that_fails_after_it_was_replaced_leaves_no_failure(bench):
    script = 'echo $$ >> "$HERE/pids"; echo another > "$HERE/study.vrpopt/jobs/0.owner"; echo no number'
    bench.shell_study(script, simulator="retries = 1")
    study, jobs = read_study(bench.study), Jobs(bench.results)
    with pytest.raises(Stopped):
        Evaluator(study.simulation, study.goal, jobs, jobs.permit())(0, {"x": 0.5, "y": 0.25})
    assert (len(bench.lines("pids")), jobs.finished()) == (1, set())


def fail_twice(monkeypatch, method, code):
    real, faults = getattr(Path, method), [code, code]

    def faulty(*arguments, **options):
        if faults:
            raise OSError(faults.pop(), os.strerror(code))
        return real(*arguments, **options)

    monkeypatch.setattr(Path, method, faulty)
    return faults


@pytest.mark.parametrize("code", [errno.ESTALE, errno.EACCES], ids=["NFS", "Windows"])
def test_a_permit_that_is_replaced_while_it_is_read(tmp_path, monkeypatch, code):
    jobs = Jobs(tmp_path)
    faults = [fail_twice(monkeypatch, "replace", code)]
    run = jobs.permit()
    faults.append(fail_twice(monkeypatch, "read_bytes", code))
    assert jobs.permitted_run() == run
    faults.append(fail_twice(monkeypatch, "unlink", code))
    jobs.withdraw_permit()
    assert (jobs.permitted_run(), faults) == (None, [[], [], []])


def test_a_stale_lock_file_is_not_held(tmp_path, monkeypatch):
    fail_twice(monkeypatch, "open", errno.ESTALE)
    assert not locks.is_held(tmp_path / "0.lock")


@pytest.mark.parametrize("earlier", [None, "an earlier run"])
def test_a_job_waits_for_a_permit_that_its_node_does_not_see_yet(tmp_path, earlier):
    jobs, permit = Jobs(tmp_path), tmp_path / "jobs" / "permit"
    run = jobs.permit()
    permit.rename(unseen := tmp_path / "unseen")
    if earlier:
        permit.write_text(earlier)
    threading.Timer(0.3, unseen.replace, [permit]).start()
    with jobs.claim(0, run) as must_stop:
        assert not must_stop()


@pytest.mark.parametrize("ending", [Jobs.permit, Jobs.withdraw_permit])
def test_a_job_of_a_run_that_has_ended_does_not_wait(tmp_path, monkeypatch, ending):
    jobs = Jobs(tmp_path)
    run = jobs.permit()
    ending(jobs)
    monkeypatch.setattr(processes.shutdown, "wait", pytest.fail)
    with pytest.raises(Stopped), jobs.claim(0, run):
        pass


def test_whoever_waits_for_an_evaluation_that_is_then_recorded_does_not_run_it_again(tmp_path, monkeypatch):
    jobs, waiting = Jobs(tmp_path), threading.Event()
    run = jobs.permit()
    monkeypatch.setattr(time, "sleep", lambda seconds: waiting.set())

    def latecomer():
        with jobs.claim(0, run) as must_stop:
            return must_stop()

    with ThreadPoolExecutor(1) as pool:
        with jobs.claim(0, run):
            told_to_stop = pool.submit(latecomer)
            assert waiting.wait(60)
            jobs.forget(0)
        assert told_to_stop.result()


def test_a_simulator_that_answers_a_shutdown_with_success_gives_no_value(bench):
    script = 'trap "echo 5; exit 0" TERM; echo $PPID >> "$HERE/pids"; while :; do sleep 0.02; done'
    bench.shell_study(script, run="max_evals = 1")
    run = bench.start("run")
    bench.wait_until(lambda: bench.lines("pids"))
    supervisor = psutil.Process(int(bench.lines("pids")[0]))
    for process in (supervisor, *supervisor.children()):
        process.send_signal(signal.SIGTERM)
    run.wait()
    assert (bench.status()["evaluations"], bench.status()["pending"]) == (0, 1)


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="shutil.which then asks Windows itself")
def test_on_windows_a_bat_file_on_the_simulators_path_is_found(tmp_path, monkeypatch):
    program = tmp_path / "bin" / "solve.bat"
    program.parent.mkdir()
    program.write_text("#!/bin/sh\necho solved")
    program.chmod(0o755)
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setenv("PATHEXT", os.pathsep.join([".exe", ".bat"]))
    launch.run_commands([["solve"]], tmp_path, {"Path": str(program.parent)}, None, None, lambda: False)
    assert launch.error_output(tmp_path) == "solved"


def test_on_windows_simulations_do_not_share_the_console(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0x200, raising=False)
    monkeypatch.setattr(subprocess, "CREATE_NO_WINDOW", 0x8000000, raising=False)
    assert runpy.run_path(processes.__file__)["DETACHED"] == {"creationflags": 0x8000200}
