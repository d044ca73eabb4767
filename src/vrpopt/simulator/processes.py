"""Running a program so that it can be ended together with all that it started, and nothing else."""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import psutil

# Every process of an evaluation inherits this variable, which holds the evaluation's folder. It is how
# those are found that have left both their parent and their session, as a daemon does.
MARK = "VRPOPT_EVALUATION"
WATCH_SECONDS = 0.1  # how often a running program's time limit and the request to stop are looked at
GRACE_SECONDS = 2.0  # between asking a process to end, so that it can give back a licence, and killing it

# Keeps a child out of reach of the terminal's Ctrl-C, and alive when its parent's group is killed.
DETACHED: dict[str, Any]
if sys.platform == "win32":
    DETACHED = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
else:
    DETACHED = {"start_new_session": True}


def run(
    command: str | list[str],
    folder: Path,
    environment: Mapping[str, str],
    streams: tuple[IO[bytes] | int, IO[bytes], IO[bytes]],
    must_end: Callable[[], bool],
) -> int | None:
    """The exit code of `command`, or None if it was ended because `must_end()` came true.

    A string is run by the shell. `environment` holds the `MARK`.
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
    exited, ended = threading.Event(), threading.Event()

    def watch() -> None:
        while not exited.wait(WATCH_SECONDS):
            if must_end():
                ended.set()
                end_tree(environment[MARK], process.pid)
                return

    # Popen.wait(timeout) polls, which would leave a worker idle for up to 50 ms after each run.
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        code = process.wait()
    except BaseException:
        end_tree(environment[MARK], process.pid)
        raise
    finally:
        exited.set()
        watcher.join()
    return None if ended.is_set() else code


def end_tree(mark: str, root: int | None = None) -> None:
    """End the processes that carry `mark` or are in the session of `root`, and all their descendants."""
    tree = _find_tree(mark, root, set())
    _signal_all(tree, psutil.Process.terminate)
    # The second round also gets what was started during the first, and so on.
    while tree := _find_tree(mark, root, _survivors(tree)):
        if not _signal_all(tree, psutil.Process.kill) or _survivors(tree) == tree:
            return  # beyond our rights, or stuck in the kernel


def _find_tree(mark: str, root: int | None, known: set[psutil.Process]) -> set[psutil.Process]:
    children: dict[int, list[psutil.Process]] = {}
    members = []
    for pid in psutil.pids():
        with contextlib.suppress(psutil.Error, OSError):
            process = psutil.Process(pid)
            children.setdefault(process.ppid(), []).append(process)
            in_session = root is not None and (pid if sys.platform == "win32" else os.getsid(pid)) == root
            if in_session or process in known or process.environ().get(MARK) == mark:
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
