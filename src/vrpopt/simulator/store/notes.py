"""Facts from an evaluation's notes, as a worker leaves them and as a checkpoint has them."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from vrpopt.core.events import Abandoned, Asked, Event, Reserved, Told, encode_array
from vrpopt.history import number_of
from vrpopt.run.checkpoint.journal import Contents
from vrpopt.simulator.execution.jobs import Jobs
from vrpopt.simulator.formats.templates import Point
from vrpopt.simulator.store.facts import ARCHIVE, Entry, Fact, home_of
from vrpopt.simulator.study.fingerprint import goal_key, reader_key
from vrpopt.simulator.study.goal import STORED_VECTORS
from vrpopt.simulator.vector_files import VectorFile

# These causes blame the study's readers or expressions. Any other is taken to blame the simulator.
_MAY_MEND = re.compile(
    r"(?:cannot read|cannot compare|no file|failure value in) .*"
    r"|(?:objective|constraint .*) undefined|.* does not cover the data"
)


def fact_of(
    root: Path, number: int, x: Point, notes: Mapping[str, Any], definitions: Mapping[str, Any]
) -> Fact:
    """`definitions` say how a simulation's outputs were read. Those that they lack are left out."""
    outputs, is_simulated = dict(notes.get("outputs", {})), "seconds" in notes
    for name, kept in notes.get(STORED_VECTORS, {}).items():
        outputs[name] = VectorFile.decode(root, kept)
    entries = tuple(
        Entry(name, reader_key(name, definitions[name]) if is_simulated else None, value)
        for name, value in outputs.items()
        if name in definitions
    )
    folder = Jobs(root).folder(number) if is_simulated else None
    if "folder" in notes:
        named = root / notes["folder"]
        is_lasting = named.parent == root / "told" or named.is_relative_to(home_of(root) / ARCHIVE)
        folder = named if is_lasting else None
    failure = (notes["error"], notes.get("message", "")) if "error" in notes else None
    may_mend = bool(failure and _MAY_MEND.fullmatch(failure[0]))
    seconds, fallback = notes.get("seconds"), notes.get("fallback", 0)
    return Fact(number, x, entries, None, folder, failure, may_mend, seconds=seconds, fallback=fallback)


def facts_in(root: Path, stored: Contents) -> Iterator[Fact]:
    """Those of a checkpoint, each with its score. Before format 3 a study kept nothing else."""
    description, asked = stored.fingerprint, asked_points(stored)
    goal, rows = goal_key(description), common_rows(rows_in(stored.events))
    for number, told in numbered(stored.events).items():
        notes = ({"error": "no value"} if told.failed else {}) | (told.notes or {})
        fact = fact_of(root, number, point_of(stored, told.key), notes, description["outputs"])
        score = None
        if not told.failed:
            value = told.values or told.fun
            score = {"goal": goal, "value": value, "constraints": told.constraints, "rows": rows}
            score |= {} if told.outputs is None else {"outputs": encode_array(told.outputs)}
        yield replace(
            fact, asked=None if told.id is None else asked.get(told.id), score=score, time=told.time
        )


def numbered(events: list[Event]) -> dict[int, Told]:
    """The evaluations by number. One that has none gets the next that is free."""
    told = [event for event in events if isinstance(event, Told)]
    free = itertools.count(next_id(events))
    return {next(free) if (number := number_of(each)) is None else number: each for each in told}


def next_id(events: list[Event]) -> int:
    asked = (event.id + 1 for event in events if isinstance(event, Asked))
    return max([0, *asked, *(event.next_id for event in events if isinstance(event, Reserved))])


def asked_points(stored: Contents) -> dict[int, Point]:
    return {event.id: point_of(stored, event.key) for event in stored.events if isinstance(event, Asked)}


def pending_points(stored: Contents) -> dict[int, Point]:
    settled = {event.id for event in stored.events if isinstance(event, Told | Abandoned)}
    return {number: x for number, x in asked_points(stored).items() if number not in settled}


def point_of(stored: Contents, key: bytes) -> Point:
    entries = zip(
        stored.problem["names"], stored.problem["variables"], np.frombuffer(key).tolist(), strict=True
    )
    return {name: each["choices"][int(x)][0] if "choices" in each else x for name, each, x in entries}


def rows_in(events: Iterable[Event]) -> Iterator[Mapping[str, int | None]]:
    """The lengths of the vectors, for each evaluation that succeeded."""
    for event in events:
        if isinstance(event, Told) and not event.failed and event.notes:
            yield event.notes.get("rows", {})


def common_rows(lengths: Iterable[Mapping[str, int | None]]) -> dict[str, int | None]:
    """None where they disagree."""
    common: dict[str, int | None] = {}
    for each in lengths:
        for name, count in each.items():
            common[name] = count if common.get(name, count) == count else None
    return common
