"""File locks that end with their holder, and that others can look at without writing anything.

Unlike the checkpoint's lock they also exclude the holder's other threads, of which a worker may have many.
"""

from __future__ import annotations

import contextlib
import errno
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

RETRY_SECONDS = 0.05

if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int, *, only_looking: bool) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    def _lock(descriptor: int, *, only_looking: bool) -> None:
        fcntl.flock(descriptor, (fcntl.LOCK_SH if only_looking else fcntl.LOCK_EX) | fcntl.LOCK_NB)


def _try_lock(descriptor: int, path: Path, *, only_looking: bool = False) -> bool:
    """Where the file system has no locks, everybody gets one."""
    try:
        _lock(descriptor, only_looking=only_looking)
    except (BlockingIOError, PermissionError):
        return False
    except OSError as error:
        if error.errno != errno.ESTALE:  # on NFS, a file that has just been removed
            warnings.warn(
                f"files in {path.parent} cannot be locked ({error}); start only one run on this study",
                stacklevel=1,
            )
    return True


@contextlib.contextmanager
def hold(path: Path, keep_waiting: Callable[[], bool]) -> Iterator[bool]:
    """Gives whether the lock was had before `keep_waiting()` turned false."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        while not (held := _try_lock(descriptor, path)) and keep_waiting():
            time.sleep(RETRY_SECONDS)
        yield held
    finally:
        os.close(descriptor)


def is_held(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return not _try_lock(file.fileno(), path, only_looking=True)
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ESTALE):
            return False
        raise
