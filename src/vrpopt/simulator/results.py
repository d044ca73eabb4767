"""Evaluations as CSV."""

from __future__ import annotations

import csv
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import IO, Any

from vrpopt.history import NUMBER_NAME, History, cause_of, number_of
from vrpopt.inference.departures import Departures
from vrpopt.simulator.formats.tables import as_text_cell
from vrpopt.simulator.store.constants import constants_at
from vrpopt.simulator.store.facts import Fact
from vrpopt.simulator.study.fingerprint import reader_key

OBJECTIVE, FRONT, FAILURE, FOLDER = "objective", "front", "failure", "folder"
SET_ASIDE = "set aside"  # stands in place of a cause of failure


def write_csv(
    file: IO[str],
    history: History,
    facts: Mapping[int, Fact],
    description: Mapping[str, Any],
    name_folder: Callable[[Path | None], str],
    groups: Mapping[str, str],
) -> None:
    """A row for each fact. With vectors, a last column says where they can be found.

    A fit with many variables has those last, after its misfit and the shift of each of their `groups`.
    """
    vectors, constants = description.get("vectors", {}), description.get("constants", {})
    outputs = {name: each for name, each in description["outputs"].items() if name not in vectors}
    unnumbered = (number for number, fact in facts.items() if fact.asked is None)
    scored = {next(unnumbered) if (n := number_of(each)) is None else n: each for each in history}
    defined = [name for each in scored.values() for name in each.notes.get("defined", ())]
    names = list(dict.fromkeys([*(history.names or ()), *constants, *outputs, *defined]))
    has_fallbacks = any(fact.fallback for fact in facts.values())
    several = [f"{OBJECTIVE} {i}" for i in range(1, len(description.get("objectives", ())) + 1)]
    front = set(map(list(scored).__getitem__, history._front.rows))
    extras = [
        *([*several, FRONT] if several else [OBJECTIVE]),
        "seconds",
        FAILURE,
        "message",
        *["fallback"] * has_fallbacks,
        *[FOLDER] * bool(vectors),
    ]
    writer = csv.writer(file, lineterminator="\n")
    departures = Departures(history, groups) if history._problem.in_subspace else None
    moved = len(history.names or ()) if departures else 0
    indices = {number: index for index, number in enumerate(scored)}
    extras += ["misfit", *(f"RMS shift of {group}" for group in departures.members)] if departures else []

    def write(row: list[Any]) -> None:
        writer.writerow([row[0], *row[1 + moved :], *row[1 : 1 + moved]])

    write(list(map(as_text_cell, [NUMBER_NAME, *names, *(spare(name, names) for name in extras)])))
    for number, fact in facts.items():
        evaluation, cause = scored.get(number), SET_ASIDE
        notes = evaluation.notes if evaluation else {}
        values = {
            entry.name: entry.value
            for entry in fact.entries
            if entry.name in outputs and entry.reader in (None, reader_key(entry.name, outputs[entry.name]))
        }
        values |= notes.get("outputs", {}) | notes.get("defined", {})
        values |= constants_at(constants, number) | fact.x | (evaluation.x if evaluation else {})
        if evaluation:
            cause = cause_of(evaluation) if evaluation.failed else ""
        fun = evaluation.fun if evaluation and not cause else None
        scores = [fun]
        if several:
            scores = [*([None] * len(several) if fun is None else fun.tolist()), int(number in front)]
        row = [
            number,
            *(as_text_cell(v) if isinstance(v, str) else v for v in map(values.get, names)),
            *scores,
            fact.seconds,
            as_text_cell(cause),
            as_text_cell(" | ".join(notes.get("message", "").splitlines())),
            *[fact.fallback or None] * has_fallbacks,
        ]
        row += [as_text_cell(name_folder(fact.folder))] * bool(vectors)
        if departures and fun is not None:
            row += [
                history._misfit(indices[number]),
                *departures.rms_shifts(history.x[indices[number]]).values(),
            ]
        write(row + [None] * (1 + len(names) + len(extras) - len(row)))


def spare(heading: str, taken: Collection[str]) -> str:
    """`heading`, changed if the user has a variable or an output of that name."""
    return spare(heading + "_", taken) if heading in taken else heading
