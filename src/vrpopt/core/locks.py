"""File locks that end with their holder, and exclude other processes and other threads.

Unix has two kinds, which do not see each other. So a file keeps its kind, in every version that may use it.
`flock` suits a lock that others look at, or whose file is removed while they wait. A record lock does not
live on in a forked worker, and reaches other machines on more file systems. No program inherits either.
"""

from __future__ import annotations

import contextlib
import errno
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

RETRY_SECONDS = 0.02  # short beside any evaluation, and long enough to leave the processor idle

# A record lock does not exclude its own process, and ends when that closes any descriptor of the file.
_turns: dict[tuple[int, Path], threading.Lock] = {}

if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int, *, record: bool, shared: bool) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    def _lock(descriptor: int, *, record: bool, shared: bool) -> None:
        mode = (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB
        (fcntl.lockf if record else fcntl.flock)(descriptor, mode)


@contextlib.contextmanager
def hold(path: Path, keep_waiting: Callable[[], bool], *, record: bool = False) -> Iterator[bool]:
    """Gives whether the lock was had before `keep_waiting()` turned false."""

    def persist(attempt: Callable[[], bool]) -> bool:
        while not (succeeded := attempt()) and keep_waiting():
            time.sleep(RETRY_SECONDS)
        return succeeded

    with contextlib.ExitStack() as stack:
        if record:
            turn = turn_of(path)
            if not persist(lambda: turn.acquire(blocking=False)):
                yield False
                return
            stack.callback(turn.release)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        stack.callback(os.close, descriptor)
        yield persist(lambda: _try_lock(descriptor, path, record=record))


def turn_of(path: Path) -> threading.Lock:
    """It is locked while this process holds, or waits for, the record lock of `path`."""
    return _turns.setdefault((os.getpid(), path), threading.Lock())


def is_held(path: Path) -> bool:
    """For a lock that is not a record lock. This writes nothing."""
    try:
        with path.open("rb") as file:
            return not _try_lock(file.fileno(), path, shared=True)
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ESTALE):
            return False
        raise


def _try_lock(descriptor: int, path: Path, *, record: bool = False, shared: bool = False) -> bool:
    """Where the file system has no locks, everybody gets one."""
    try:
        _lock(descriptor, record=record, shared=shared)
    except (BlockingIOError, PermissionError):
        return False
    except OSError as error:
        if error.errno != errno.ESTALE:  # On NFS, the file has just been removed.
            warnings.warn(
                f"files in {path.parent} cannot be locked ({error}); start only one run on the same results",
                stacklevel=1,
            )
    return True
