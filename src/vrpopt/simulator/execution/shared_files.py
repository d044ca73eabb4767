"""Small files that one process replaces while others read them, also on NFS and on Windows.

NFS reports a stale handle for a file that another machine has just replaced. Windows refuses to open a file
while it is being replaced, and to replace or remove one while it is open. Both pass in a moment.
"""

from __future__ import annotations

import errno
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

RETRY_PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)  # seconds; a fault that outlasts them is real


def read(path: Path) -> bytes | None:
    """None if there is no such file."""
    try:
        return _patiently(path.read_bytes)
    except FileNotFoundError:
        # NFS remembers that a file was missing. Listing its folder makes it ask the server again.
        if path.name not in names_in(path.parent):
            return None
    try:
        return _patiently(path.read_bytes)
    except FileNotFoundError:
        return None


def names_in(folder: Path) -> list[str]:
    try:
        return _patiently(lambda: os.listdir(folder))
    except FileNotFoundError:
        return []


def write_whole(path: Path, content: str | bytes) -> None:
    draft = path.with_suffix(".draft")
    draft.write_bytes(content.encode("ascii") if isinstance(content, str) else content)
    _patiently(lambda: draft.replace(path))


def remove(path: Path) -> None:
    _patiently(lambda: path.unlink(missing_ok=True))


def _patiently(action: Callable[[], T]) -> T:
    for pause in RETRY_PAUSES:
        try:
            return action()
        except OSError as error:
            if error.errno not in (errno.ESTALE, errno.EACCES):
                raise
        time.sleep(pause)
    return action()
