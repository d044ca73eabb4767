"""Earlier results, from a CSV file into a study."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from pathlib import Path

from vrpopt import VRPOptimizer
from vrpopt.core.outcome import Outcome
from vrpopt.run.checkpoint import read_fingerprint
from vrpopt.simulator.errors import EvaluationFailed, StudyError
from vrpopt.simulator.execution.attempt import failed, judge
from vrpopt.simulator.expressions.evaluation import Value
from vrpopt.simulator.formats.tables import CsvTable, Row, is_gap, is_summary
from vrpopt.simulator.results import FAILURE, FOLDER, OBJECTIVE, spare
from vrpopt.simulator.study import fingerprint
from vrpopt.simulator.study.definition import Study
from vrpopt.simulator.workspace import ARCHIVED_TABLE, CHECKPOINT, SIMULATOR
from vrpopt.text.layout import counted

_FAILED = frozenset(["fail", "failed", "error"])


def tell_earlier(
    optimizer: VRPOptimizer, study: Study, path: Path, *, accept: bool = False
) -> tuple[int, list[str]]:
    """Tell the rows whose points are not in the history yet. Returns their count, and notes on other rows."""
    known = set(map(tuple, optimizer.history.x.tolist()))
    try:
        results = _EarlierResults(study, path)
        new = [(row, x) for row, x in results.points() if tuple(x.values()) not in known]
        outcomes = {row.place: outcome for row, x in new if (outcome := results.outcome(row, x))}
    except OSError as error:
        raise StudyError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise StudyError(f"{path}: {error}") from None
    if outcomes and path.name == ARCHIVED_TABLE and not accept:
        refuse_other_simulator(study, path.parent, path)
    for place, outcome in outcomes.items():
        try:
            optimizer.tell(outcome.x, outcome.value, outcome.constraints, notes=outcome.notes)
        except ValueError as error:
            raise StudyError(f"{path}: {place}: {error}") from None
    return len(outcomes), [f"{path.name}: {note}" for note in results.notes()]


def refuse_other_simulator(study: Study, folder: Path, path: Path) -> None:
    """`folder` holds the results that `path` lists, and knows which simulator made them."""
    if study.simulation is None or not (folder / SIMULATOR).is_file():
        return
    changes = fingerprint.changes(
        json.loads((folder / SIMULATOR).read_bytes()), fingerprint.of_simulator(study.simulation)
    )
    read_then = (read_fingerprint(folder / CHECKPOINT) or {}).get("outputs", {})
    for name, output in study.outputs.items():
        if name not in study.vectors and read_then.get(name, output.definition) != output.definition:
            changes.append(f"how {name} is read")
    if changes:
        raise StudyError(
            f"`earlier` names {path}, whose results come from another simulator. These have changed since: "
            f"{', '.join(changes[:5])}.\nTake it out of `earlier` or, if the changes leave the results "
            "as they are, add --accept to `vrpopt run`."
        )


class _EarlierResults:
    """The objective is worked out from the outputs if they are there, and else taken from its own column.

    Vectors do not fit a cell, and are read again from the files in each row's folder.
    """

    def __init__(self, study: Study, path: Path) -> None:
        self._study, self._home = study, path.parent
        self._summaries: list[str] = []
        self._without_files = 0
        names = [*study.variables, *study.outputs]
        objective, folder = spare(OBJECTIVE, names), spare(FOLDER, names)
        self._table = table = CsvTable(path, [*names, objective])
        self._variables = {name: table.column(name) for name in study.variables}
        numbers = [name for name in study.outputs if name not in study.vectors]
        self._outputs = {name: i for name in numbers if (i := table.find_column(name)) is not None}
        self._failure = table.find_column(spare(FAILURE, names))
        self._folder = table.find_column(folder)
        self._objective = None
        self._in_files = []
        for name in study.goal.names:
            if name in self._variables | self._outputs:
                continue
            if self._folder is not None:
                self._in_files.append(name)
            elif not study.goal.constraints and table.find_column(objective) is not None:
                self._objective = {objective: table.column(objective)}
            else:
                table.column(folder if name in study.vectors else name)  # This raises, with the nearest name.

    def notes(self) -> list[str]:
        notes = [f"{place} is a summary, and is left out." for place in self._summaries]
        if self._without_files:
            notes.append(f"left out {counted(self._without_files, 'row')} whose output files are gone.")
        return notes

    def points(self) -> list[tuple[Row, dict[str, float]]]:
        rows = list(self._table.rows())
        if rows and not any(re.match(r"[-+−]?[.,]?\d(?!/)", cell.strip()) for cell in rows[0].cells):
            del rows[0]  # This is a row of units.
        self._summaries = [row.place for row in rows if is_summary(row.cells)]
        return [(row, self._point(row)) for row in rows if not is_summary(row.cells)]

    def _point(self, row: Row) -> dict[str, float]:
        x = self._numbers(row, self._variables)
        for name, variable in self._study.variables.items():
            if name not in x:
                raise ValueError(f"{row.place} has no value of {name}")
            if variable.log and x[name] <= 0:
                raise ValueError(f"{row.place}: {name} is on a log scale, and cannot be {x[name]}")
        return x

    def outcome(self, row: Row, x: dict[str, float]) -> Outcome | None:
        """None if its files are gone."""
        outputs = self._numbers(row, self._outputs)
        cause = "" if self._failure is None else row.cell(self._failure)
        values = self._numbers(row, self._objective) if self._objective else x | outputs
        needed = [name for name in self._objective or self._study.goal.names if name not in self._in_files]
        # The files of a simulation that failed may be whole by their looks, and still be wrong.
        if any(name not in values for name in needed) or (cause and self._in_files):
            return failed(x, EvaluationFailed(cause or "no value"), outputs=outputs)
        if self._objective:
            return Outcome(values.popitem()[1], None, x, {"outputs": outputs})
        if not self._in_files or self._folder is None:
            return judge(self._study.goal, x, outputs)
        folder = self._home / row.cell(self._folder)
        readers = {name: self._study.outputs[name] for name in self._in_files}
        if not row.cell(self._folder) or not all((folder / each.file).is_file() for each in readers.values()):
            self._without_files += 1
            return None
        read: dict[str, Value] = dict(outputs)
        try:
            for name, output in readers.items():
                read[name] = output.read(name, folder / output.file, self._study.failure_values).value
        except EvaluationFailed as failure:
            return failed(x, failure, outputs=outputs)
        return judge(self._study.goal, x, read, folder=str(folder))

    def _numbers(self, row: Row, columns: Mapping[str, int]) -> dict[str, float]:
        """Those of the columns that have a value. Fortran's "****" is none."""
        numbers = {}
        for name, index in columns.items():
            cell = row.cell(index)
            if not (is_gap(cell) or cell.lower() in _FAILED or cell.startswith("**")):
                try:
                    number = self._table.number(cell)
                except ValueError as error:
                    raise ValueError(f"{row.place}, column {name!r}: {error}") from None
                if name in self._variables or number not in self._study.failure_values:
                    numbers[name] = number
        return numbers
