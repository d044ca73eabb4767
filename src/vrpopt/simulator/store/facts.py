"""What each evaluation returned, and the log that keeps it. See docs/checkpoint-format.md."""

from __future__ import annotations

import contextlib
import filecmp
import json
import os
import sys
import time
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from vrpopt.simulator.errors import EvaluationFailed
from vrpopt.simulator.expressions.evaluation import Value
from vrpopt.simulator.formats.templates import Point
from vrpopt.simulator.program.simulation import Simulation
from vrpopt.simulator.study.coupling import is_inside
from vrpopt.simulator.study.definition import Study
from vrpopt.simulator.study.fingerprint import reader_key
from vrpopt.simulator.vector_files import VectorFile

FACTS, ARCHIVE = "results.jsonl", "archive"


class Entry(NamedTuple):
    """One output. It is known by how it was read, or by its name if it was typed in and has no `reader`."""

    name: str
    reader: str | None
    value: Value


@dataclass(frozen=True)
class Fact:
    """
    Attributes:
        x: What the simulator got. It lacks the variables that the study did not have then.
        asked: The point before any rounding; None if it was never asked.
        folder: One that holds this evaluation's files and no other's, unless it is gone.
        failure: The cause and the particulars.
        may_mend: Whether the failure lay in reading or judging the outputs, which another study may manage.
        score: The objective and more, where no outputs were kept. It holds for one `goal` only.
        fallback: The number of the one that was tried last, from 1; 0 if none was needed.
    """

    number: int
    x: Point
    entries: tuple[Entry, ...] = ()
    asked: Point | None = None
    folder: Path | None = None
    failure: tuple[str, str] | None = None
    may_mend: bool = False
    score: dict[str, Any] | None = None
    seconds: float | None = None
    time: float = field(default_factory=time.time)
    fallback: int = 0

    def outputs(self, study: Study) -> dict[str, Value]:
        """Those of the study's outputs that it has."""
        vectors = set(study.vectors)
        known = {
            (entry.reader or (entry.name,), not isinstance(entry.value, int | float)): entry.value
            for entry in self.entries
            if not isinstance(entry.value, VectorFile) or entry.value.exists()
        }
        return {
            name: known[key, name in vectors]
            for name, output in study.outputs.items()
            for key in ((name,), reader_key(name, output.definition))
            if (key, name in vectors) in known
        }

    def completed(self, study: Study) -> tuple[Fact, EvaluationFailed | None]:
        """With the outputs that it lacks read from its folder, and why the first that failed did so."""
        if self.folder is None or (self.failure and not self.may_mend) or not self.folder.is_dir():
            return self, None
        known, read, failure = self.outputs(study), [], None
        simulation = study.simulation and dict(study.simulation.attempts).get(self.fallback, study.simulation)
        for name, output in study.outputs.items():
            if name not in known and _is_own(simulation, self.folder, output.file):
                try:
                    value = output.read(name, self.folder / output.file, study.failure_values).value
                    read.append(Entry(name, reader_key(name, output.definition), value))
                except EvaluationFailed as error:
                    failure = failure or error
        return replace(self, entries=(*self.entries, *read)) if read else self, failure


def _is_own(simulation: Simulation | None, folder: Path, file: str) -> bool:
    """Whether a file is this evaluation's work, and neither shared with others nor an unchanged input."""
    if simulation is None or not is_inside(file):
        return is_inside(file)
    path = PurePosixPath(file)
    for name, source in simulation.copies.items():
        with contextlib.suppress(OSError, ValueError):
            if filecmp.cmp(source / path.relative_to(name), folder / file):
                return False
    return not any(map(path.is_relative_to, [*simulation.links, *simulation.templates]))


class Loan(NamedTuple):
    """A point that was pending when the study changed, or is run again. Its result is welcome in any case."""

    asked: Point
    other_readers: bool  # whether its job may read the outputs otherwise than the study does now


class FactLog:
    """It is only appended to, by whoever holds the checkpoint. Of two lines on one number the last counts."""

    def __init__(self, root: Path) -> None:
        self.root, self._path = root, root / FACTS
        self.facts: dict[int, Fact] = {}
        self.loans: dict[int, Loan] = {}
        self.next_number = self._size = 0
        content = self._path.read_bytes() if self._path.exists() else b""
        for place, line in enumerate(content.splitlines(keepends=True), 1):
            try:
                if line.strip():
                    self._note(json.loads(line))
            except (AttributeError, KeyError, TypeError, ValueError, RecursionError):
                if not line.endswith(b"\n"):  # The write never finished.
                    break
                warnings.warn(f"line {place} of {self._path} is damaged and was skipped", stacklevel=2)
            self._size += len(line)
        self._separator = b"" if content[: self._size][-1:] in (b"", b"\n") else b"\n"

    def add(self, facts: Iterable[Fact]) -> list[Fact]:
        """Returns them as they are stored, once they are on disk."""
        records = [self._encode(fact) for fact in facts]
        self._append(records)
        return [self.facts[record["evaluation"]] for record in records]

    def lend(self, pending: Mapping[int, Point], *, other_readers: bool) -> None:
        records = []
        for number, asked in pending.items():
            loan = self.loans.get(number)
            if number not in self.facts if loan is None else other_readers > loan.other_readers:
                first = asked if loan is None else loan.asked
                records.append({"evaluation": number, "asked": first, "other_readers": other_readers})
        self._append(records)

    def reopen(self, failed: Mapping[int, Point]) -> None:
        """They are run again, and each stays a failure until its new result is added."""
        new = {
            number: x
            for number, x in failed.items()
            if number not in self.loans or x != self.loans[number].asked
        }
        self._append([{"evaluation": n, "asked": x, "other_readers": False} for n, x in new.items()])

    def _append(self, records: list[dict[str, Any]]) -> None:
        if not records:
            return
        content = self._separator + "".join(json.dumps(record) + "\n" for record in records).encode()
        with self._path.open("ab") as file:
            file.truncate(self._size)  # This removes what a failed write has left.
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        self._size, self._separator = self._size + len(content), b""
        for record in records:
            self._note(record)

    def _encode(self, fact: Fact) -> dict[str, Any]:
        def stored(value: Value) -> Any:
            return value if isinstance(value, int | float) else VectorFile.write(self.root, value).encode()

        # A folder elsewhere can come to hold another evaluation's files.
        folder = fact.folder if fact.folder and fact.folder.is_relative_to(self.root) else None
        record = {
            "evaluation": fact.number,
            "x": fact.x,
            "asked": fact.asked == fact.x or fact.asked,
            "outputs": [entry._replace(value=stored(entry.value))._asdict() for entry in fact.entries],
            "folder": folder and folder.relative_to(self.root).as_posix(),
            "failure": fact.failure,
            "may_mend": fact.may_mend or None,
            "score": fact.score,
            "seconds": fact.seconds,
            "time": round(fact.time, 3),
            "fallback": fact.fallback or None,
        }
        return {key: value for key, value in record.items() if value is not None}

    def _note(self, record: dict[str, Any]) -> None:
        def read(value: Any) -> Value:
            return VectorFile.decode(self.root, value) if isinstance(value, dict) else value

        number, folder, failure = int(record["evaluation"]), record.get("folder"), record.get("failure")
        if "x" not in record:
            self.loans[number] = Loan(record["asked"], record["other_readers"])
        else:
            x, asked = _lean(record["x"]), record.get("asked")
            self.facts[number] = Fact(
                number,
                x,
                tuple(Entry(each["name"], each["reader"], read(each["value"])) for each in record["outputs"]),
                x if asked is True else asked and _lean(asked),
                folder and (home_of(self.root) if folder.startswith(ARCHIVE) else self.root) / folder,
                failure and tuple(failure),
                record.get("may_mend", False),
                record.get("score"),
                record.get("seconds"),
                record["time"],
                record.get("fallback", 0),
            )
            self.loans.pop(number, None)
        self.next_number = max(self.next_number, number + 1)


def _lean(point: Point) -> Point:
    """With thousands of variables, a copy of their names for each point would take most of the memory."""
    return dict(zip(map(sys.intern, point), point.values(), strict=True))


def fallbacks_used(facts: Mapping[int, Fact]) -> set[int]:
    """Those that have given a result."""
    return {fact.fallback for fact in facts.values() if fact.fallback and not fact.failure}


def home_of(root: Path) -> Path:
    """The folder of a study's results, given that or one of its archives."""
    return root.parent.parent if root.parent.name == ARCHIVE and root.name.isdecimal() else root
