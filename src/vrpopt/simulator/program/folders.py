"""Removing an evaluation's folder."""

from __future__ import annotations

import os
import shutil
import stat
from pathlib import Path

from vrpopt.core.pauses import patiently


def remove_folder(folder: Path, *, waits: bool = True) -> None:
    """Even with read-only copies in it and, if it `waits`, with files that are open for a moment."""

    def attempt() -> None:
        try:
            shutil.rmtree(folder)
        except PermissionError:
            _make_writable(folder)
            shutil.rmtree(folder)

    if waits:
        patiently(attempt)
    else:
        attempt()


def _make_writable(folder: Path) -> None:
    """What a link leads to is the user's, and stays as it is."""
    for parent, folders, files in os.walk(folder):
        for path in (Path(parent, name) for name in (*folders, *files)):
            if not path.is_symlink():
                path.chmod(path.stat().st_mode | stat.S_IWUSR)
