"""Running a program so that it can be ended together with all that it started, and nothing else."""

from __future__ import annotations

import contextlib
import os
import select
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import psutil

from vrpopt.core.pauses import WATCH_SECONDS

# Every process of an evaluation inherits this variable, which holds the evaluation's folder. It is how
# those are found that have left both their parent and their session, as a daemon does.
MARK = "VRPOPT_EVALUATION"
# This one names a single attempt. One that has lost its evaluation must spare the attempt that took it over.
ATTEMPT_MARK = "VRPOPT_ATTEMPT"
GRACE_SECONDS = 2.0  # between asking a process to end, so that it can give back a licence, and killing it

# Set once this process has been told to end. What its programs do from then on says nothing about a point.
shutdown = threading.Event()

# Keeps a child out of reach of the terminal's Ctrl-C, and alive when the terminal closes or its parent's
# group is killed.
DETACHED: dict[str, Any]
if sys.platform == "win32":
    # This gives it a hidden console. With none at all, each program that it starts would open a window.
    DETACHED = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW}
else:
    DETACHED = {"start_new_session": True}


def shut_down_on_signals() -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: shutdown.set())


def run(
    command: str | list[str],
    folder: Path,
    environment: Mapping[str, str],
    streams: tuple[IO[bytes] | int, IO[bytes], IO[bytes]],
    must_end: Callable[[], bool],
) -> int | None:
    """The exit code of `command`, or None if it was ended because `must_end()` came true.

    A string is run by the shell. `environment` holds the `ATTEMPT_MARK`.
    """
    stdin, stdout, stderr = streams
    process = subprocess.Popen(
        command,
        shell=isinstance(command, str),
        cwd=folder,
        env=environment,
        stdin=stdin,
        stdout=stdout,
        stderr=stderr,
        **DETACHED,
    )
    try:
        while not _exits_soon(process):
            if must_end():
                return None
        return process.returncode
    finally:
        if process.returncode is None:
            _end_tree((ATTEMPT_MARK, environment[ATTEMPT_MARK]), process.pid)
            process.wait()


def _exits_soon(process: subprocess.Popen[bytes]) -> bool:
    seconds = WATCH_SECONDS
    # Popen.wait polls, and so notices the end some milliseconds late. Linux can wake us at once.
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError, OSError), open(os.pidfd_open(process.pid), "rb", 0) as end:
            watch = select.poll()
            watch.register(end, select.POLLIN)
            watch.poll(1000 * seconds)
            seconds = 0
    try:
        process.wait(seconds)
    except subprocess.TimeoutExpired:
        return False
    return True


def end_all_attempts(folder: Path) -> None:
    """End whatever still runs for the evaluation in this folder."""
    _end_tree((MARK, str(folder)), None)


def _end_tree(mark: tuple[str, str], root: int | None) -> None:
    """End the processes that have `mark` in their environment or `root` as their session, and descendants."""
    tree = _find_tree(mark, root, set())
    _signal_all(tree, psutil.Process.terminate)
    # The second round also gets what was started during the first, and so on.
    while tree := _find_tree(mark, root, _survivors(tree)):
        if not _signal_all(tree, psutil.Process.kill) or _survivors(tree) == tree:
            return  # beyond our rights, or stuck in the kernel


def _find_tree(mark: tuple[str, str], root: int | None, known: set[psutil.Process]) -> set[psutil.Process]:
    children: dict[int, list[psutil.Process]] = {}
    members = []
    for pid in psutil.pids():
        with contextlib.suppress(psutil.Error, OSError):
            process = psutil.Process(pid)
            children.setdefault(process.ppid(), []).append(process)
            in_session = root is not None and (pid if sys.platform == "win32" else os.getsid(pid)) == root
            if in_session or process in known or mark in process.environ().items():
                members.append(process)
    for member in members:
        # A child that is older than its parent had another parent with the same id.
        with contextlib.suppress(psutil.Error):
            members += [c for c in children.pop(member.pid, []) if c.create_time() >= member.create_time()]
    return set(filter(_is_alive, members))


def _signal_all(tree: set[psutil.Process], send: Callable[[psutil.Process], None]) -> bool:
    """Whether any of them could be signalled. Parents go first, so that none reacts to a child's end."""
    reached = False
    for process in sorted(tree, key=lambda member: member.pid):
        with contextlib.suppress(psutil.AccessDenied):
            with contextlib.suppress(psutil.NoSuchProcess):
                send(process)
            reached = True
    return reached


def _survivors(tree: set[psutil.Process]) -> set[psutil.Process]:
    """Those still alive after the grace period. psutil.wait_procs would take Popen's exit code from it."""
    deadline = time.monotonic() + GRACE_SECONDS
    while (tree := set(filter(_is_alive, tree))) and time.monotonic() < deadline:
        time.sleep(WATCH_SECONDS / 10)
    return tree


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
