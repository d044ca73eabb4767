"""Small files that one process replaces while others read them, also on NFS and on Windows."""

from __future__ import annotations

import os
from pathlib import Path

from vrpopt.core.pauses import patiently


def read(path: Path) -> bytes | None:
    """None if there is no such file."""
    try:
        return patiently(path.read_bytes)
    except FileNotFoundError:
        # NFS remembers that a file was missing. Listing its folder makes it ask the server again.
        if path.name not in names_in(path.parent):
            return None
    try:
        return patiently(path.read_bytes)
    except FileNotFoundError:
        return None


def names_in(folder: Path) -> list[str]:
    try:
        return patiently(lambda: os.listdir(folder))
    except FileNotFoundError:
        return []


def write_whole(path: Path, content: str | bytes) -> None:
    draft = path.with_suffix(".draft")
    draft.write_bytes(content.encode("ascii") if isinstance(content, str) else content)
    patiently(lambda: draft.replace(path))


def remove(path: Path) -> None:
    patiently(lambda: path.unlink(missing_ok=True))
