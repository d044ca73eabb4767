import errno
import fcntl
import os
import runpy
import subprocess
import sys
import types

import pytest

from vrpopt import VRPOptimizer
from vrpopt.core import locks
from vrpopt.run.checkpoint import CheckpointBusyError
from vrpopt.simulator.workspace import Workspace

either_kind = pytest.mark.parametrize("record", [False, True], ids=["flock", "record lock"])

# Another process takes the lock by the call that it is given, as every released version does.
RIVAL = """
import fcntl, sys
file = open(sys.argv[1], "a")
getattr(fcntl, sys.argv[2])(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
print("held", flush=True)
sys.stdin.read()
"""


def rival(path, call):
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    return subprocess.Popen([sys.executable, "-c", RIVAL, path, call], **pipes)


def is_free(path, call):
    return bool(rival(path, call).communicate()[0])


def never():
    return False


def test_a_checkpoint_excludes_and_is_excluded_by_a_released_version(tmp_path):
    with VRPOptimizer([1], checkpoint=tmp_path / "run"):
        assert not is_free(tmp_path / "run.lock", "lockf")
    with rival(tmp_path / "run.lock", "lockf") as writer:
        assert writer.stdout.readline()
        with pytest.raises(CheckpointBusyError, match="another process"):
            VRPOptimizer([1], checkpoint=tmp_path / "run")


def test_a_study_excludes_and_sees_a_released_version(tmp_path):
    workspace = Workspace(tmp_path / "study.toml")
    with workspace.running():
        assert not is_free(workspace.root / "run.lock", "flock")
    with rival(workspace.root / "run.lock", "flock") as run:
        assert run.stdout.readline() and workspace.is_running()
    assert not workspace.is_running()


@either_kind
def test_a_refusal_within_the_process_leaves_the_lock_held(tmp_path, record):
    path, call = tmp_path / "lock", "lockf" if record else "flock"
    with locks.hold(path, never, record=record) as first:
        with locks.hold(path, never, record=record) as second:
            assert first and not second
        assert not is_free(path, call)
    assert is_free(path, call)


@either_kind
def test_a_program_that_was_started_meanwhile_does_not_keep_the_lock(tmp_path, record):
    with locks.hold(tmp_path / "lock", never, record=record):
        program = subprocess.Popen(["cat"], stdin=subprocess.PIPE, close_fds=False)
    with program, locks.hold(tmp_path / "lock", never, record=record) as held:
        assert held


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_worker_does_not_keep_a_checkpoint_locked(tmp_path):
    reading, writing = os.pipe()
    with VRPOptimizer([1], checkpoint=tmp_path / "run"):
        if not (worker := os.fork()):
            os.close(writing)
            os._exit(len(os.read(reading, 1)))
    try:
        assert is_free(tmp_path / "run.lock", "lockf")
    finally:
        os.close(writing)
        os.close(reading)
        os.waitpid(worker, 0)


def test_without_locks_a_checkpoint_warns_and_still_has_one_writer_in_the_process(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "lockf", refuse)
    with pytest.warns(UserWarning, match="cannot be locked"):
        first = VRPOptimizer([1], checkpoint=tmp_path / "run")
    with first, pytest.raises(CheckpointBusyError, match="in this process"):
        VRPOptimizer([1], checkpoint=tmp_path / "run")


@either_kind
def test_on_windows_the_first_byte_is_locked(tmp_path, monkeypatch, record):
    taken = []

    def locking(descriptor, mode, length):
        if taken:
            raise PermissionError(errno.EACCES, "Permission denied")
        taken.append((mode, length))

    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setitem(sys.modules, "msvcrt", types.SimpleNamespace(locking=locking, LK_NBLCK=2))
    hold = runpy.run_path(locks.__file__)["hold"]
    for expected in (True, False):
        with hold(tmp_path / "lock", never, record=record) as held:
            assert held is expected
    assert taken == [(2, 1)]
