"""`vrpopt ask` and `vrpopt tell`: the loop for evaluations that someone else runs."""

from __future__ import annotations

import contextlib
import itertools
import re
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from vrpopt.history import NUMBER_NAME, cause_of
from vrpopt.optimizer import history_of, result_of
from vrpopt.simulator.commands.status import describe_changes
from vrpopt.simulator.earlier import take_earlier
from vrpopt.simulator.errors import EvaluationFailed, StudyError
from vrpopt.simulator.formats.numerals import parse_number
from vrpopt.simulator.formats.templates import Point
from vrpopt.simulator.names import find_name, suggest
from vrpopt.simulator.store.facts import Entry, Fact
from vrpopt.simulator.store.session import StudySession
from vrpopt.simulator.study.choices import find_choice
from vrpopt.simulator.study.coupling import is_inside
from vrpopt.simulator.study.definition import KEEP_NONE, Study
from vrpopt.simulator.study.fingerprint import reader_key
from vrpopt.simulator.workspace import Workspace

Say: TypeAlias = Callable[[str], None]

_NO_VALUE = re.compile(r"[+-]?(?:nan|inf|infinity)|\*+|", re.IGNORECASE)


def ask(study: Study, count: int, say: Say) -> list[Point]:
    """Up to `count` new points, each with its number."""
    with _open(study, say) as session:
        points: list[Point] = []
        while len(points) < count and not session.done:
            (number,) = session.ask()
            points.append({NUMBER_NAME: number, **session.point(number)})
        if len(points) < count:
            say(result_of(session).message)
    return points


def pending(study: Study, say: Say) -> list[Point]:
    with _open(study, say) as session:
        return [{NUMBER_NAME: number, **x} for number, x in session.pending.items()]


def tell(study: Study, pairs: Sequence[str], failure: str | None, results: Path | None, say: Say) -> None:
    """Record one evaluation, given as "name=number" texts and a file, with the cause if it has failed."""
    values = _read_pairs(study, pairs)
    number = values.pop(NUMBER_NAME, None)
    files = (
        _find_files(study, results, [name for name in study.outputs if name not in values]) if results else {}
    )
    x = {name: value for name, value in values.items() if name in study.variables and value is not None}
    entries = [
        Entry(name, None, value) for name, value in values.items() if name not in x and value is not None
    ]
    entries += _read_files(study, files) if failure is None else []
    cause = failure or ("no value" if None in values.values() else None)
    with _open(study, say) as session:
        if number is None:
            _check_point(study, x)
            (number,) = session.record.match(
                [session.scorer.key({name: x[name] for name in study.variables})]
            )
        asked = None if number is None else _asked_point(session, number)
        if cause is None:
            _check_outputs(study, [entry.name for entry in entries])
        fact = Fact(
            session.next_number if number is None else int(number),
            {**(asked or {}), **x},
            tuple(entries),
            asked,
            _keep_files(study, files) if files and study.keep != KEEP_NONE else None,
            None if cause is None else (cause, ""),
        )
        session.add([fact])
        if reason := session.set_aside.get(fact.number):
            say(f"Recorded, and set aside as an evaluation {reason}.")
        elif failure is None and (told := history_of(session)[-1]).failed:
            say(f"Recorded as failed: {cause_of(told)} {told.notes['message']}".strip())


def give_up(study: Study, pairs: Sequence[str], say: Say) -> None:
    number = _read_pairs(study, pairs).get(NUMBER_NAME)
    if number is None:
        raise StudyError(f"say which one to give up, as {NUMBER_NAME}=NUMBER")
    with _open(study, say) as session:
        _asked_point(session, number)
        session.abandon(*session.pending.keys() & {int(number)})


@contextlib.contextmanager
def _open(study: Study, say: Say) -> Iterator[StudySession]:
    workspace = Workspace(study.path)
    workspace.refuse_if_running()
    with contextlib.closing(workspace.open(study, by_hand=True)) as session:
        lines, count = describe_changes(session), len(session.log.facts)
        taken = take_earlier(session)
        # The notes on a table would else come with every call.
        for line in lines + (taken if len(session.log.facts) > count or not count else []):
            say(line)
        yield session


def _find_files(study: Study, results: Path, names: Sequence[str]) -> dict[str, Path]:
    """The file of each output: `results` itself, or the output's own in that folder."""
    if results.is_dir():
        return {name: results / study.outputs[name].file for name in names}
    if not results.exists():
        raise StudyError(f"there is no file {results}")
    if len(files := {study.outputs[name].file for name in names}) > 1:
        raise StudyError(
            f"the outputs are in {' and '.join(sorted(files))}. Give the folder that holds them."
        )
    return dict.fromkeys(names, results)


def _read_files(study: Study, files: Mapping[str, Path]) -> list[Entry]:
    read = []
    for name, path in files.items():
        output = replace(study.outputs[name], file=str(path))
        try:
            value = output.read(name, path, study.failure_values).value
            read.append(Entry(name, reader_key(name, output.definition), value))
        except EvaluationFailed as failure:
            raise StudyError(
                f"{failure.cause}: {failure.message}\n"
                "Nothing is recorded. If the evaluation has failed, add --failed."
            ) from None
    return read


def _keep_files(study: Study, files: Mapping[str, Path]) -> Path:
    """Copy them, so that outputs which the study gets later can be read. Returns their folder."""
    root = Workspace(study.path).root
    folder = next(path for n in itertools.count() if not (path := root / "told" / f"{n:05d}").exists())
    folder.mkdir(parents=True)
    for file, source in {study.outputs[name].file: path for name, path in files.items()}.items():
        if is_inside(file) and source.is_file():
            (folder / file).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, folder / file)
    return folder


def _read_pairs(study: Study, pairs: Sequence[str]) -> dict[str, Any]:
    """None stands for an output that has no value."""
    names = [NUMBER_NAME, *study.variables, *study.outputs]
    values: dict[str, Any] = {}
    for pair in pairs:
        # The name of a choice can hold the sign too.
        typed, sign, spelling = (
            pair.partition("=") if pair.partition("=")[0] in names else pair.rpartition("=")
        )
        name = find_name(typed, names)
        if not sign:
            raise StudyError(f"{pair!r} is not of the form NAME=NUMBER. The names are: {', '.join(names)}.")
        if name is None:
            raise StudyError(f"{typed!r} is neither a variable nor an output. {suggest(typed, names)}")
        if name in study.vectors:
            raise StudyError(f"{name} is a vector. Give the file that holds it with --file.")
        if name in values:
            raise StudyError(f"{name} is given twice")
        try:
            missing = name in study.outputs and _NO_VALUE.fullmatch(spelling.strip())
            is_choice = name in study.variables and study.variables[name].choices
            read = partial(find_choice, study.variables[name]) if is_choice else parse_number
            values[name] = None if missing else read(spelling)
        except ValueError as error:
            raise StudyError(f"{name}: {error}") from None
    return values


def _asked_point(session: StudySession, number: float) -> Point:
    if number == int(number) and (asked := session.asked(int(number))):
        return asked
    if number in session.log.facts:
        raise StudyError(f"evaluation {number:g} has been told already.")
    raise StudyError(f"evaluation {number:g} is not pending. `vrpopt ask --pending` lists those that are.")


def _check_point(study: Study, x: Point) -> None:
    if missing := [name for name in study.variables if name not in x]:
        raise StudyError(f"give {NUMBER_NAME}=NUMBER as `vrpopt ask` printed it, or a value of {missing[0]}")


def _check_outputs(study: Study, given: Sequence[str]) -> None:
    if missing := [name for name in study.goal.names if name not in (*study.variables, *given)]:
        how = f"{missing[0]} with --file" if missing[0] in study.vectors else f"{missing[0]}=NUMBER"
        raise StudyError(f"give {how}, or --failed if there is none")
