"""Evaluations as CSV."""

from __future__ import annotations

import csv
from collections.abc import Callable, Iterable, Sequence
from typing import IO

from vrpopt.history import Evaluation, cause_of
from vrpopt.simulator.formats.tables import as_text_cell
from vrpopt.simulator.study.definition import NUMBER_NAME

CSV_ENCODING = "utf-8-sig"  # Without the mark, Excel assumes the local code page.
OBJECTIVE, FAILURE, FOLDER = "objective", "failure", "folder"


def write_csv(
    file: IO[str],
    history: Iterable[Evaluation],
    variables: Sequence[str],
    outputs: Sequence[str],
    folder_of: Callable[[Evaluation], str] | None = None,
) -> None:
    """With `folder_of`, a last column says where each evaluation's files are."""
    names = [*variables, *outputs]
    extras = [
        spare(name, names) for name in (OBJECTIVE, "seconds", FAILURE, "message", *[FOLDER] * bool(folder_of))
    ]
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(as_text_cell, [NUMBER_NAME, *names, *extras]))
    for evaluation in history:
        notes = evaluation.notes
        values = {**evaluation.x, **notes.get("outputs", {})}
        writer.writerow(
            [
                evaluation.id,
                *map(values.get, names),
                None if evaluation.failed else evaluation.fun,
                notes.get("seconds"),
                as_text_cell(cause_of(evaluation)) if evaluation.failed else None,
                as_text_cell(" | ".join(notes.get("message", "").splitlines())),
                *([as_text_cell(folder_of(evaluation))] if folder_of else []),
            ]
        )


def spare(heading: str, taken: Sequence[str]) -> str:
    """`heading`, changed if the user has a variable or an output of that name."""
    return spare(heading + "_", taken) if heading in taken else heading
