"""Evaluations to and from CSV."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import IO

from vrpopt import VRPOptimizer
from vrpopt.history import Evaluation, cause_of
from vrpopt.run.outcome import Outcome
from vrpopt.simulator.errors import EvaluationFailed, StudyError
from vrpopt.simulator.execution.attempt import failed, judge
from vrpopt.simulator.files.tables import Row, Table, as_text_cell
from vrpopt.simulator.study.definition import NUMBER_NAME, Study

CSV_ENCODING = "utf-8-sig"  # without the mark, Excel assumes the local code page
_OBJECTIVE, _FAILURE = "objective", "failure"
_NO_VALUE = frozenset(["", "-", "na", "n/a", "nan", "inf", "-inf", "none", "null", "fail", "failed", "error"])


def write_csv(
    file: IO[str], history: Iterable[Evaluation], variables: Sequence[str], outputs: Sequence[str]
) -> None:
    names = [*variables, *outputs]
    extras = [_spare(name, names) for name in (_OBJECTIVE, "seconds", _FAILURE, "message")]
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
            ]
        )


def _spare(heading: str, taken: Sequence[str]) -> str:
    """`heading`, changed if the user has a variable or an output of that name."""
    return _spare(heading + "_", taken) if heading in taken else heading


def tell_earlier(optimizer: VRPOptimizer, study: Study, path: Path) -> int:
    """Tell the rows of a CSV file whose points are not in the history yet, and count them."""
    try:
        rows = _EarlierResults(study, path).outcomes()
    except OSError as error:
        raise StudyError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise StudyError(f"{path}: {error}") from None
    known = set(map(tuple, optimizer.history.x.tolist()))
    new = {
        place: outcome for place, outcome in rows.items() if tuple((outcome.x or {}).values()) not in known
    }
    for place, outcome in new.items():
        try:
            optimizer.tell(outcome.x, outcome.value, outcome.constraints, notes=outcome.notes)
        except ValueError as error:
            raise StudyError(f"{path}: {place}: {error}") from None
    return len(new)


class _EarlierResults:
    """The objective is worked out from the outputs if they are there, and else taken from its own column."""

    def __init__(self, study: Study, path: Path) -> None:
        self._study = study
        names = [*study.variables, *study.outputs]
        objective = _spare(_OBJECTIVE, names)
        self._table = table = Table(path, [*names, objective])
        self._variables = {name: table.column(name) for name in study.variables}
        self._outputs = {name: i for name in study.outputs if (i := table.find_column(name)) is not None}
        self._failure = table.find_column(_spare(_FAILURE, names))
        self._objective = None
        for name in study.goal.names:
            if name not in self._variables | self._outputs:
                if study.goal.constraints or table.find_column(objective) is None:
                    table.column(name)  # raises, with the nearest name
                self._objective = {objective: table.column(objective)}

    def outcomes(self) -> dict[str, Outcome]:
        """By their place in the file."""
        rows = list(self._table.rows())
        if rows and not any(re.match(r"[-+−]?[.,]?\d(?!/)", cell.strip()) for cell in rows[0].cells):
            del rows[0]  # a row of units
        return {row.place: self._outcome(row) for row in rows}

    def _outcome(self, row: Row) -> Outcome:
        x = self._numbers(row, self._variables)
        for name, variable in self._study.variables.items():
            if name not in x:
                raise ValueError(f"{row.place} has no value of {name}")
            if variable.log and x[name] <= 0:
                raise ValueError(f"{row.place}: {name} is on a log scale, and cannot be {x[name]}")
        outputs = self._numbers(row, self._outputs)
        cause = "" if self._failure is None else row.cell(self._failure)
        values = self._numbers(row, self._objective) if self._objective else x | outputs
        if any(name not in values for name in self._objective or self._study.goal.names):
            return failed(x, EvaluationFailed(cause or "no value"), outputs=outputs)
        if self._objective:
            return Outcome(values.popitem()[1], None, x, {"outputs": outputs})
        return judge(self._study.goal, x, outputs)

    def _numbers(self, row: Row, columns: Mapping[str, int]) -> dict[str, float]:
        """Those of the columns that have a value. A spreadsheet's "#DIV/0!" or Fortran's "****" is none."""
        simulation = self._study.simulation
        numbers = {}
        for name, index in columns.items():
            cell = row.cell(index)
            if cell.lower() not in _NO_VALUE and not cell.startswith(("#", "**")):
                try:
                    number = self._table.number(cell)
                except ValueError as error:
                    raise ValueError(f"{row.place}, column {name!r}: {error}") from None
                if name in self._variables or not simulation or number not in simulation.failure_values:
                    numbers[name] = number
        return numbers
