"""Names as people type them."""

from __future__ import annotations

import difflib
import os
import unicodedata
from collections.abc import Collection
from pathlib import Path

from vrpopt.text.layout import MOST_LISTED

RESULTS_SUFFIX = ".vrpopt"  # of the folder beside a study


def fold(name: str) -> str:
    """What is left of a name without letter case, spacing and the choice among equal Unicode forms."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def find_name(typed: str, names: Collection[str]) -> str | None:
    """The name that was meant: `typed` itself, or else the only one that folds to the same."""
    if typed in names:
        return typed
    folded = fold(typed)
    alike = [name for name in names if fold(name) == folded]
    return alike[0] if len(alike) == 1 else None


def local_path(home: Path, typed: str) -> Path:
    """The file that `typed` names, also with Windows's separators or macOS's form of accents."""
    spellings = [typed, *(unicodedata.normalize(form, typed.replace("\\", "/")) for form in ("NFC", "NFD"))]
    paths = [Path(os.path.normpath(home / os.path.expanduser(spelling))) for spelling in spellings]
    return next(filter(os.path.exists, paths), paths[0])


def suggest(typed: str, names: Collection[str]) -> str:
    """A sentence that offers the nearest of `names`, or lists them if none is near."""
    by_fold = {fold(name): name for name in names}
    if nearest := difflib.get_close_matches(fold(typed), by_fold, n=1, cutoff=0.5):
        return f"Did you mean {by_fold[nearest[0]]!r}?"
    return f"Choose from: {', '.join(list(names)[:MOST_LISTED])}." if names else ""
