"""File locks that end with their holder, and that others can look at without writing anything.

Unlike the checkpoint's lock they also exclude the holder's other threads, of which a worker may have many.
"""

from __future__ import annotations

import contextlib
import os
import sys
import time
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


def _try_lock(descriptor: int, *, only_looking: bool = False) -> bool:
    try:
        _lock(descriptor, only_looking=only_looking)
    except (BlockingIOError, PermissionError):
        return False
    return True


@contextlib.contextmanager
def hold(path: Path, keep_waiting: Callable[[], bool]) -> Iterator[bool]:
    """Gives whether the lock was had before `keep_waiting()` turned false."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        while not (held := _try_lock(descriptor)) and keep_waiting():
            time.sleep(RETRY_SECONDS)
        yield held
    finally:
        os.close(descriptor)


def is_held(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return not _try_lock(file.fileno(), only_looking=True)
    except FileNotFoundError:
        return False
