"""Earlier results, from a table into a study's facts."""

from __future__ import annotations

import collections
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from vrpopt.core.rounding import SAVED_ROUNDING
from vrpopt.history import NUMBER_NAME
from vrpopt.problem.variable import limits
from vrpopt.simulator.errors import StudyError
from vrpopt.simulator.formats.blocks import Row
from vrpopt.simulator.formats.cells import is_gap
from vrpopt.simulator.formats.tables import read_records
from vrpopt.simulator.formats.templates import Point
from vrpopt.simulator.names import find_name
from vrpopt.simulator.results import FAILURE, FOLDER, OBJECTIVE, SET_ASIDE, spare
from vrpopt.simulator.store.constants import constants_at, held
from vrpopt.simulator.store.facts import ARCHIVE, Entry, Fact, fallbacks_used, home_of
from vrpopt.simulator.store.scoring import Scorer, SetAside
from vrpopt.simulator.store.session import StudySession
from vrpopt.simulator.study import fingerprint
from vrpopt.simulator.study.definition import EarlierTable, Study
from vrpopt.simulator.workspace import ARCHIVED_TABLE, CHECKPOINT, read_facts, read_simulator
from vrpopt.text.layout import FEW, counted

_FAILED = frozenset(["fail", "failed", "error"])
_UNNUMBERED = -1


def take_earlier(session: StudySession, *, accept: bool = False) -> list[str]:
    """Add what the study's tables have that it lacks. Returns lines for the user."""
    lines = []
    for table in session.scorer.study.earlier:
        earlier = EarlierResults(session.scorer, table, accept=accept)
        count = len(session.add(earlier.news(session.log.facts.values(), session.next_number)))
        lines += [f"Took {counted(count, 'earlier result')} from {table.path.name}."] * bool(count)
        lines += earlier.notes
    return lines


def refuse_other_simulator(study: Study, root: Path, path: Path) -> None:
    """`root` holds the results that `path` lists, and knows which simulator made them."""
    if changes := fingerprint.compare(read_simulator(root), study, fallbacks_used(read_facts(root)))[0]:
        raise StudyError(
            f"`earlier` names {path}, whose results come from another simulator. These have changed since: "
            f"{', '.join(changes[:FEW])}.\nTake it out of `earlier` or, if the changes leave the results "
            "as they are, add --accept to `vrpopt run`."
        )


class EarlierResults:
    """The objective is worked out from the outputs if they are there, and else taken from its own column.

    Vectors do not fit a cell. A row that comes from a study's results gets the fact that is stored there for
    its point, since the folder that it names may by now be another evaluation's. Any other folder is read.
    """

    def __init__(self, scorer: Scorer, table: EarlierTable, *, accept: bool = False) -> None:
        self._scorer, self._study, self._path, self._accept = scorer, scorer.study, table.path, accept
        self._held = held(scorer.constants, scorer.study)
        self._left_out = collections.Counter[str]()
        self._stored: dict[Path, dict[int, Fact]] = {}
        home = table.path.parent
        self._archive = home if table.path.name == ARCHIVED_TABLE and (home / CHECKPOINT).exists() else None
        try:
            self._find_columns(table)
            self._facts = [fact for row in self._table.rows() if (fact := self._read(row))]
        except OSError as error:
            raise StudyError(f"cannot read {table.path}: {error.strerror}") from None
        except ValueError as error:
            raise StudyError(f"{table.path}: {error}") from None

    @property
    def notes(self) -> list[str]:
        left_out = [f"left out {counted(count, 'row')} {why}." for why, count in self._left_out.items()]
        return [f"{self._path.name}: {note}" for note in (*self._table.notes, *left_out)]

    def news(self, facts: Iterable[Fact], number: int) -> Iterator[Fact]:
        """Those at other points than `facts`, numbered from `number`, and those of `facts` that gain."""
        study, known = self._study, {self._place(fact): fact for fact in facts}
        listed = {self._place(fact) for fact in self._facts}
        later = {place: f for f in self._later_facts() if (place := self._place(f)) not in listed}
        unchecked = None if self._accept else self._archive
        for fact in (*self._facts, *later.values()):
            if old := known.get(self._place(fact)):
                names = {entry.name for entry in old.entries} | old.outputs(study).keys()
                if gained := [e for e in fact.entries if e.name in study.outputs and e.name not in names]:
                    known[self._place(fact)] = replace(old, entries=(*old.entries, *gained))
                    yield known[self._place(fact)]
                continue
            if unchecked:
                refuse_other_simulator(study, unchecked, self._path)
                unchecked = None
            fact, unread = replace(fact, number=number, asked=None).completed(study)
            try:
                self._scorer.score(fact)
            except SetAside as reason:
                self._left_out[f"{reason}{f' ({unread.message})' if unread else ''}"] += 1
            else:
                number += 1
                yield fact

    def _place(self, fact: Fact) -> frozenset[tuple[str, float]]:
        constants = {} if fact.number == _UNNUMBERED else constants_at(self._scorer.constants, fact.number)
        x = {**self._study.was, **constants, **fact.x}
        return frozenset((name, value) for name, value in x.items() if self._held.get(name) != value)

    def _find_columns(self, source: EarlierTable) -> None:
        study = self._study
        names = [*study.variables, *study.outputs]
        # A variable may be newer than the table. An archive has its own record of that.
        required = [name for name in study.variables if name not in study.was]
        self._table = table = read_records(
            source.path, [NUMBER_NAME] if self._archive else required, source.decimal, source.sheet
        )

        def columns(wanted: Iterable[str]) -> dict[str, int]:
            return {name: i for name in wanted if (i := table.find_column(name, names)) is not None}

        self._variables = columns([*study.variables, *self._scorer.constants, *_written_constants(study)])
        self._outputs = columns(name for name in study.outputs if name not in study.vectors)
        self._failure, self._folder = (table.find_column(spare(each, names)) for each in (FAILURE, FOLDER))
        self._number, self._objective = table.find_column(NUMBER_NAME), {}
        lacking = [name for name in study.goal.names if name not in (*study.variables, *self._outputs)]
        if lacking and self._folder is None and not self._archive:
            is_one_number = not (study.goal.constraints or study.goal.expressions[1:])
            self._objective = columns([spare(OBJECTIVE, names)]) if is_one_number else {}
            if not self._objective:  # This raises, with the nearest name.
                table.column(spare(FOLDER, names) if lacking[0] in study.vectors else lacking[0], names)

    def _read(self, row: Row) -> Fact | None:
        """None if it is left out."""
        study, x = self._study, self._numbers(row, self._variables)
        outputs = self._numbers(row, self._outputs)
        cause = "" if self._failure is None else row.cell(self._failure)
        folder = None
        if self._folder is not None and (cell := row.cell(self._folder)):
            folder = (self._path.parent / cell.replace("\\", "/")).resolve()
        root = self._archive or (folder and _results_around(folder))
        if root and (stored := self._find_stored(root, row, x)):
            typed = {
                name: value
                for name, value in outputs.items()
                if not any(e.name == name and _is_close(e.value, value) for e in stored.entries)
            }
            kept = (entry for entry in stored.entries if entry.name not in typed)
            return replace(
                stored, entries=(*kept, *(Entry(name, None, each) for name, each in typed.items()))
            )

        for name, variable in study.variables.items():
            if name not in x and (name in self._variables or name not in study.was):
                raise ValueError(f"{row.place} has no value of {name}")
            if variable.log and x.get(name, 1) <= 0:
                raise ValueError(f"{row.place}: {name} is on a log scale, and cannot be {x[name]}")
        fact = Fact(_UNNUMBERED, x, tuple(Entry(name, None, value) for name, value in outputs.items()))
        needed = [name for name in study.goal.names if name not in study.variables]
        is_whole = all(name in outputs for name in needed)
        if self._objective and (value := self._numbers(row, self._objective)):
            return replace(fact, score={"goal": self._scorer.goal_key, "value": value.popitem()[1]})
        if is_whole and not cause:
            return fact
        has_gap = bool(self._objective) or any(
            name not in outputs for name in needed if name in self._outputs
        )
        # The files of a simulation that failed may be whole by their looks, and still be wrong.
        if cause != SET_ASIDE and (cause or has_gap):
            return fact if is_whole else replace(fact, failure=(cause or "no value", ""))
        if root and not is_whole:
            self._left_out["whose point the study in its `folder` has not stored for this simulator"] += 1
            return None
        return replace(fact, folder=None if root else folder)

    def _find_stored(self, root: Path, row: Row, x: Point) -> Fact | None:
        """A restart moves a study's results to an archive, so those are searched too."""
        home, number = home_of(root), "" if self._number is None else row.cell(self._number)
        for place in [root] if self._archive else dict.fromkeys([root, home, *_archives(home)]):
            facts = self._facts_under(place, any_simulator=bool(self._archive) or self._accept)
            if number.isdecimal():
                fits = [fact for fact in [facts.get(int(number))] if fact and _is_at(fact, x, SAVED_ROUNDING)]
            else:
                fits = [fact for fact in facts.values() if _is_at(fact, x, 0.0)]
            if fits:
                return fits[0]
        return None

    def _later_facts(self) -> Iterator[Fact]:
        """After an archive come the later ones of the same study, where they have the same simulator."""
        archives = _archives(home_of(self._archive)) if self._archive else []
        for root in archives[archives.index(self._archive) + 1 :] if self._archive in archives else ():
            yield from self._facts_under(root, any_simulator=False).values()

    def _facts_under(self, root: Path, *, any_simulator: bool) -> dict[int, Fact]:
        """Each with the values of this study's variables that were constants there."""
        if root not in self._stored:
            before, stored = read_simulator(root), read_facts(root)
            changes, found = fingerprint.compare(before, self._study, fallbacks_used(stored))
            facts = stored.values() if any_simulator or not changes else ()
            self._stored[root] = {}
            for fact in facts:
                whole = found | constants_at(before.get("constants", {}), fact.number) | fact.x
                x = {n: v for n, v in whole.items() if n in self._study.variables or found.get(n) != v}
                self._stored[root][fact.number] = replace(fact, number=_UNNUMBERED, x=x)
        return self._stored[root]

    def _numbers(self, row: Row, columns: Mapping[str, int]) -> Point:
        """Those of the columns that have a value. Fortran's "****" is none."""
        numbers, variables = Point(), self._study.variables
        for name, index in columns.items():
            cell = row.cell(index)
            if cell and name in variables and variables[name].choices:
                numbers[name] = find_name(cell, variables[name].choices) or cell
            elif not (is_gap(cell) or cell.lower() in _FAILED or cell.startswith("**")):
                try:
                    bounds = [limits(variables[name])] if name in variables else []
                    number = self._table.number(row, index, *bounds)
                except ValueError as error:
                    raise ValueError(f"{row.place}, column {name!r}: {error}") from None
                if name in self._variables or number not in self._study.failure_values:
                    numbers[name] = number
        return numbers


def _written_constants(study: Study) -> list[str]:
    """The definitions that the simulator gets as they are."""
    templates = study.simulation.all_templates if study.simulation else []
    return [name for name in study.goal.constants if any(name in each.formulas for each in templates)]


def _results_around(folder: Path) -> Path | None:
    """The results of a study that this folder is part of, if any."""
    for place in (folder, *folder.parents):
        if place.suffix == ".vrpopt" or (place.parent.name == ARCHIVE and (place / CHECKPOINT).exists()):
            return place
    return folder.parent.parent if (folder.parent.parent / CHECKPOINT).exists() else None


def _archives(home: Path) -> list[Path]:
    numbered = (path for path in (home / ARCHIVE).glob("*") if path.name.isdecimal())
    return sorted(numbered, key=lambda path: int(path.name))


def _is_close(one: object, other: float) -> bool:
    return isinstance(one, int | float) and math.isclose(one, other, rel_tol=SAVED_ROUNDING)


def _is_at(fact: Fact, x: Point, rounding: float) -> bool:
    shared = x.keys() & fact.x.keys()
    return bool(shared) and all(
        a == b or (str not in (type(a), type(b)) and math.isclose(a, b, rel_tol=rounding))
        for a, b in ((fact.x[name], x[name]) for name in shared)
    )
