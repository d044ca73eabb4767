"""A snapshot of the method's state, as a NumPy archive without pickles. Losing it loses no evaluation."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from vrpopt.core.protocol import State
from vrpopt.run.checkpoint.files import beside, replacing

_ARRAY = "__array__"


def write_cache(log: Path, cache: State) -> None:
    arrays: dict[str, Any] = {}

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"a method's state cannot hold a {type(value).__name__}")
        name = f"array{len(arrays)}"
        arrays[name] = value
        return {_ARRAY: name}

    outline = json.dumps(cache, default=set_aside).encode()
    with replacing(beside(log, ".state")) as file:
        np.savez(file, outline=np.frombuffer(outline, np.uint8), **arrays)


def read_cache(log: Path) -> State | None:
    """None if the cache is missing or damaged."""
    try:
        with open(beside(log, ".state"), "rb") as file, np.load(file, allow_pickle=False) as archive:
            return json.loads(
                archive["outline"].tobytes(),
                object_hook=lambda entry: archive[entry[_ARRAY]] if _ARRAY in entry else entry,
            )
    except Exception:  # damage shows as any of a dozen errors of zipfile, NumPy and json
        return None
