"""Reading and writing the log of a run: a header, then one event a line, in JSON."""

from __future__ import annotations

import contextlib
import itertools
import json
import os
import reprlib
import time
import warnings
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from vrpopt.core.events import Event, Started, decode, encode
from vrpopt.core.protocol import State
from vrpopt.run.checkpoint.cache import read_cache, write_cache
from vrpopt.run.checkpoint.files import (
    CheckpointBusyError,
    CheckpointError,
    CheckpointMismatchError,
    WriterLock,
    replacing,
)
from vrpopt.version import __version__

FORMAT = 3
_SIGNATURE = "vrpopt checkpoint"

# Between snapshots there is at least this much time, and this many times what the last one took. So they
# cost a twentieth of the run at most, and resuming has little to replay.
_SNAPSHOT_SECONDS = 2.0
_SNAPSHOT_COST_RATIO = 20


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint with the options that the command line needs; it goes where a path would.

    Attributes:
        path: The log file.
        fingerprint: JSON that describes the objective. A checkpoint with another one is refused.
        wait: Seconds to wait for another writer to finish.
        reoffer: Whether the last writer's pending points died with it. False leaves them with whoever is
            evaluating them, for processes that only ask or tell and then end.
    """

    path: str | os.PathLike[str]
    fingerprint: Any = None
    wait: float = 0.0
    reoffer: bool = True


@dataclass
class Contents:
    """What a checkpoint holds."""

    problem: dict[str, Any]
    fingerprint: Any
    events: list[Event] = field(default_factory=list)
    snapshot: tuple[int, State] | None = None  # the search's state after so many events
    size: int = 0  # of the file without a torn last line
    crc: int = 0  # of the same bytes
    ends_line: bool = True  # whether they end in a line break
    format: int = FORMAT

    @classmethod
    def decoded(
        cls, problem: dict[str, Any], fingerprint: Any, records: Iterable[dict[str, Any]]
    ) -> Contents:
        contents = cls(problem, fingerprint)
        contents.events = [event for record in records if (event := contents.decode(record)) is not None]
        return contents

    def decode(self, record: dict[str, Any]) -> Event | None:
        return decode(record, len(self.problem["variables"]), len(self.problem.get("constraints", ())))

    @property
    def tuning(self) -> dict[str, Any]:
        """The latest."""
        return next((event.tuning for event in reversed(self.events) if isinstance(event, Started)), {})


def locate(path: str | os.PathLike[str]) -> Path:
    """One name for each file, which outlasts a change of working directory."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"a checkpoint must be given as a path, not {path!r}")
    return Path(path).expanduser().resolve()


def read_fingerprint(path: str | os.PathLike[str]) -> Any:
    """The fingerprint that a checkpoint was made with; None if it has none or does not exist yet."""
    header = read_header(locate(path))
    return header and header.fingerprint


def read_header(log: Path) -> Contents | None:
    """A checkpoint without its events; None if it does not exist yet."""
    if not _is_begun(log):
        return None
    with open(log, "rb") as file:
        return _read_header(log, file.readline())


def read_checkpoint(log: Path) -> Contents:
    """Takes no lock: a writer only appends, and the cache is read first so that it is never ahead."""
    cache = read_cache(log)
    if cache is not None and cache.get("release") != __version__:
        cache = None
    with open(log, "rb") as file:  # Line by line, since outputs can make the file large.
        header = file.readline()
        stored = _read_header(log, header)
        for number, line in enumerate(itertools.chain([header], file), 1):
            try:
                if number > 1 and line.strip() and (event := stored.decode(json.loads(line))) is not None:
                    stored.events.append(event)
            except (KeyError, TypeError, ValueError, RecursionError):
                if not line.endswith(b"\n"):  # The write never finished, so its call never returned.
                    break
                warnings.warn(f"line {number} of {log} is damaged and was skipped", stacklevel=2)
            stored.size, stored.crc = stored.size + len(line), zlib.crc32(line, stored.crc)
            stored.ends_line = line.endswith(b"\n")
            if cache is not None and (stored.size, stored.crc) == (cache["bytes"], cache["crc32"]):
                stored.snapshot = cache["events"], cache["search"]
    return stored


def check_same(log: Path, stored: Any, given: Any) -> None:
    """Refuse a problem or a fingerprint that is not the stored one."""
    if (difference := _difference("", stored, json.loads(json.dumps(given)))) is not None:
        raise CheckpointMismatchError(log, difference)


class Journal:
    """The one writer of a checkpoint. One that `is_derived` from another log is not synced."""

    def __init__(self, log: Path, wait: float = 0.0, *, is_derived: bool = False) -> None:
        self.path, self._is_derived = log, is_derived
        log.parent.mkdir(parents=True, exist_ok=True)
        self._lock = WriterLock(log, wait)
        self._size = self._crc = self._written = 0
        self._torn = False  # whether the file may have bytes beyond `_size`
        self._separator = b""
        self._next_snapshot = time.monotonic() + _SNAPSHOT_SECONDS

    def open(self) -> Contents | None:
        """What is there to resume, if anything. Writes nothing."""
        if not _is_begun(self.path):
            return None
        stored = read_checkpoint(self.path)
        self._size, self._crc, self._written = stored.size, stored.crc, len(stored.events)
        self._torn = self.path.stat().st_size != self._size
        self._separator = b"" if stored.ends_line else b"\n"
        return stored

    def create(self, problem: dict[str, Any], fingerprint: Any, events: Sequence[Event]) -> None:
        header = {"type": _SIGNATURE, "format": FORMAT, "problem": problem, "fingerprint": fingerprint}
        size = crc = 0
        with replacing(self.path) as file:
            for record in itertools.chain([header], map(encode, events)):
                line = _lines([record])
                size, crc = size + file.write(line), zlib.crc32(line, crc)
        self._size, self._crc, self._written = size, crc, len(events)
        self._torn, self._separator = False, b""

    def write(self, events: Sequence[Event], coming: Sequence[Event] = ()) -> None:
        """Put on disk what is new in the run's `events`, then `coming`, which the caller adds to them next.

        After an error none of it counts as written. Only `coming` is worth waiting for the disk: the rest
        survives the death of this process as it is, and after a power cut the method works it out again.
        """
        self.check_open()
        new = [*events[self._written :], *coming]
        if not new:
            return
        content = self._separator + _lines(map(encode, new))
        # Opening anew for each write makes it visible at once to readers on other NFS clients.
        with open(self.path, "r+b", buffering=0) as file:
            if self._torn:
                file.truncate(self._size)
            if file.seek(0, os.SEEK_END) != self._size:
                raise CheckpointBusyError(f"{self.path} has been changed by another writer")
            self._torn = True
            try:
                rest = memoryview(content)
                while rest:
                    rest = rest[file.write(rest) :]
                if coming and not self._is_derived:
                    os.fsync(file.fileno())
            except BaseException:
                with contextlib.suppress(OSError):
                    file.truncate(self._size)
                raise
        self._size, self._crc = self._size + len(content), zlib.crc32(content, self._crc)
        self._written, self._torn, self._separator = self._written + len(new), False, b""

    @property
    def snapshot_due(self) -> bool:
        return time.monotonic() >= self._next_snapshot

    def snapshot(self, state: Callable[[], State]) -> None:
        """Cache the state that the search has after all the events written."""
        began = time.monotonic()
        position = {"events": self._written, "bytes": self._size, "crc32": self._crc}
        # A run can do without its cache. A full disk is reported when the log cannot be written.
        with contextlib.suppress(OSError, MemoryError):
            write_cache(self.path, {"release": __version__, **position, "search": state()})
        now = time.monotonic()
        self._next_snapshot = now + max(_SNAPSHOT_SECONDS, _SNAPSHOT_COST_RATIO * (now - began))

    @property
    def is_open(self) -> bool:
        return self._lock.release.alive

    def check_open(self) -> None:
        if not self.is_open:
            raise RuntimeError(f"this optimizer has released {self.path}; create a new one to resume the run")

    def close(self) -> None:
        self._lock.release()


def _is_begun(log: Path) -> bool:
    return log.exists() and log.stat().st_size > 0


def _lines(records: Iterable[dict[str, Any]]) -> bytes:
    return "".join(json.dumps(record) + "\n" for record in records).encode()


def _read_header(log: Path, line: bytes) -> Contents:
    try:
        header = json.loads(line)
        if header["type"] == _SIGNATURE:
            version = header["format"]
            if version <= FORMAT and header["problem"]["variables"]:
                return Contents(header["problem"], header["fingerprint"], format=version)
        else:
            version = FORMAT
    except (KeyError, TypeError, ValueError, RecursionError):
        version = FORMAT
    if version > FORMAT:
        raise CheckpointError(
            f"{log} has format {version}, which is newer than this release reads ({FORMAT}). Upgrade vrpopt."
        )
    raise CheckpointError(f"{log} is not a vrpopt checkpoint, or its first line is damaged.")


def _difference(place: str, old: Any, new: Any) -> str | None:
    """The first difference between two JSON values, in words."""
    if old == new:
        return None
    if isinstance(old, dict) and isinstance(new, dict):
        parts = [(f"{place}.{key}".lstrip("."), old.get(key), new.get(key)) for key in old | new]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        parts = [(f"{place}[{i}]", *pair) for i, pair in enumerate(zip(old, new, strict=True))]
    elif isinstance(old, list) and isinstance(new, list):
        return f"the number of {place} was {len(old)} and is now {len(new)}"
    else:
        return f"{place or 'the objective'} was {reprlib.repr(old)} and is now {reprlib.repr(new)}"
    return next(filter(None, (_difference(*part) for part in parts)), None)
