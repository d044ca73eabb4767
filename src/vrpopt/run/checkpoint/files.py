"""The two things a checkpoint needs of the operating system: one writer at a time, and atomic replacement."""

from __future__ import annotations

import contextlib
import os
import time
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from vrpopt.core import locks
from vrpopt.core.pauses import patiently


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


class WriterLock:
    """The right to write a checkpoint. It ends with `release`, with this object, or with the process."""

    def __init__(self, path: Path, wait: float) -> None:
        file, deadline = beside(path, ".lock"), time.monotonic() + wait
        stack = contextlib.ExitStack()
        self.release = weakref.finalize(self, stack.close)
        if not stack.enter_context(locks.hold(file, lambda: time.monotonic() < deadline, record=True)):
            self.release()
            here = locks.turn_of(file).locked()
            writer = "another optimizer in this process; call its close()" if here else "another process"
            raise CheckpointBusyError(
                f"{path} is being written by {writer}. To look at it meanwhile, use VRPOptimizer.load."
            )


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` once it is complete. The caller holds the lock."""
    draft = beside(path, ".tmp")
    try:
        with open(draft, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        patiently(lambda: os.replace(draft, path))
        _sync_folder(path.parent)
    finally:
        draft.unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    with contextlib.suppress(OSError):  # Windows and some network file systems refuse.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
