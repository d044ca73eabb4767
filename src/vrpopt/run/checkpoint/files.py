"""The two things a checkpoint needs of the operating system: one writer at a time, and atomic replacement."""

from __future__ import annotations

import contextlib
import errno
import os
import sys
import threading
import time
import warnings
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_RETRY_SECONDS = 0.02
_REPLACE_TRIES = 100  # Windows refuses to replace a file for as long as someone reads it

if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

    def _sync_folder(folder: Path) -> None:
        """Windows has no call for this."""

else:
    import fcntl

    def _lock(descriptor: int) -> None:
        # Unlike flock, this lock works on NFS and does not live on in a forked worker.
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _sync_folder(folder: Path) -> None:
        with contextlib.suppress(OSError):  # some network file systems refuse
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


class CheckpointError(ValueError):
    """A checkpoint was refused, and left as it was.

    It has another writer, belongs to another problem, has a newer format or is not a checkpoint at all.
    """


class CheckpointBusyError(CheckpointError):
    """Another optimizer is writing the checkpoint."""


class CheckpointMismatchError(CheckpointError):
    """The checkpoint belongs to another problem."""

    def __init__(self, path: Path, difference: str) -> None:
        super().__init__(path, difference)
        self.path, self.difference = path, difference

    def __str__(self) -> str:
        return (
            f"{self.path} belongs to a different problem: {self.difference}. Undo the change to resume, or "
            "use another checkpoint; evaluations that still hold can be told to the new run."
        )


def beside(path: Path, suffix: str) -> Path:
    return path.with_name(path.name + suffix)


# A POSIX lock does not exclude its own process, and ends when that closes any descriptor of the file.
_held: set[tuple[int, Path]] = set()
_held_guard = threading.Lock()


class WriterLock:
    """The right to write a checkpoint. It ends with `release`, with this object, or with the process."""

    def __init__(self, path: Path, wait: float) -> None:
        deadline = time.monotonic() + wait
        self._holder = (os.getpid(), path)
        while not self._acquire(path):
            if time.monotonic() >= deadline:
                here = self._holder in _held
                writer = "another optimizer in this process; call its close()" if here else "another process"
                raise CheckpointBusyError(
                    f"{path} is being written by {writer}. To look at it meanwhile, use VRPOptimizer.load."
                )
            time.sleep(_RETRY_SECONDS)

    def _acquire(self, path: Path) -> bool:
        with _held_guard:
            if self._holder in _held:
                return False
            descriptor = os.open(beside(path, ".lock"), os.O_RDWR | os.O_CREAT, 0o666)
            try:
                _lock(descriptor)
            except OSError as error:
                if error.errno in (errno.EACCES, errno.EAGAIN):
                    os.close(descriptor)
                    return False
                warnings.warn(f"{path} cannot be locked ({error}); start only one run on it", stacklevel=2)
            _held.add(self._holder)
        self.release = weakref.finalize(self, _unlock, self._holder, descriptor)
        return True


def _unlock(holder: tuple[int, Path], descriptor: int) -> None:
    os.close(descriptor)
    _held.discard(holder)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` once it is complete. The caller holds the lock."""
    draft = beside(path, ".tmp")
    try:
        with open(draft, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        for tries_left in reversed(range(_REPLACE_TRIES)):
            try:
                os.replace(draft, path)
                break
            except PermissionError:
                if not tries_left:
                    raise
                time.sleep(_RETRY_SECONDS)
        _sync_folder(path.parent)
    finally:
        draft.unlink(missing_ok=True)
