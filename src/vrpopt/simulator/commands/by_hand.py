"""`vrpopt ask` and `vrpopt tell`: the loop for evaluations that someone else runs."""

from __future__ import annotations

import itertools
import re
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from vrpopt import VRPOptimizer
from vrpopt.core.outcome import Outcome
from vrpopt.optimizer import session_of
from vrpopt.simulator.earlier import tell_earlier
from vrpopt.simulator.errors import EvaluationFailed, StudyError
from vrpopt.simulator.execution.attempt import failed, judge, numbers_among
from vrpopt.simulator.expressions.evaluation import Value
from vrpopt.simulator.formats.numerals import parse_number
from vrpopt.simulator.formats.templates import Point
from vrpopt.simulator.names import find_name, suggest
from vrpopt.simulator.study.coupling import is_inside
from vrpopt.simulator.study.definition import KEEP_NONE, NUMBER_NAME, Study
from vrpopt.simulator.workspace import Workspace

_NO_VALUE = re.compile(r"[+-]?(?:nan|inf|infinity)|\*+|", re.IGNORECASE)


def ask(study: Study, count: int) -> tuple[list[Point], str]:
    """Up to `count` new points, each with its number, and why there are no more if they are fewer."""
    with _open(study) as optimizer:
        asked: dict[int, Point] = {}
        while len(asked) < count and not optimizer.done:
            (number,) = session_of(optimizer).ask()
            asked[number] = session_of(optimizer).point(number)
        reason = optimizer.result.message if len(asked) < count else ""
    return [{NUMBER_NAME: number, **x} for number, x in asked.items()], reason


def pending(study: Study) -> list[Point]:
    with _open(study) as optimizer:
        return [{NUMBER_NAME: number, **x} for number, x in session_of(optimizer).pending.items()]


def tell(study: Study, pairs: Sequence[str], failure: str | None, results: Path | None = None) -> Outcome:
    """Record one evaluation, given as "name=number" texts and a file, with the cause if it has failed."""
    values = _read_pairs(study, pairs)
    number = values.pop(NUMBER_NAME, None)
    files = (
        _find_files(study, results, [name for name in study.outputs if name not in values]) if results else {}
    )
    read = _read_files(study, files) if failure is None else {}
    with _open(study) as optimizer:
        asked = {} if number is None else _pending_point(optimizer, number)
        outcome = _outcome(study, {**asked, **values, **read}, failure)
        if files and study.keep != KEEP_NONE:
            outcome = replace(outcome, notes={**(outcome.notes or {}), "folder": _keep_files(study, files)})
        try:
            if number is None:
                optimizer.tell(outcome.x, outcome.value, outcome.constraints, notes=outcome.notes)
            else:
                session_of(optimizer).tell(
                    int(number), outcome.value, outcome.constraints, outcome.x, outcome.notes
                )
        except ValueError as error:
            raise StudyError(str(error)) from None
    return outcome


def give_up(study: Study, pairs: Sequence[str]) -> None:
    number = _read_pairs(study, pairs).get(NUMBER_NAME)
    if number is None:
        raise StudyError(f"say which one to give up, as {NUMBER_NAME}=NUMBER")
    with _open(study) as optimizer:
        _pending_point(optimizer, number)
        session_of(optimizer).abandon(int(number))


def _open(study: Study) -> VRPOptimizer:
    workspace = Workspace(study.path)
    workspace.refuse_if_running()
    optimizer = workspace.open(study, by_hand=True)
    try:
        for path in study.earlier:
            tell_earlier(optimizer, study, path)
    except BaseException:
        optimizer.close()
        raise
    return optimizer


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


def _read_files(study: Study, files: Mapping[str, Path]) -> dict[str, Value]:
    read: dict[str, Value] = {}
    for name, path in files.items():
        try:
            read[name] = (
                replace(study.outputs[name], file=str(path)).read(name, path, study.failure_values).value
            )
        except EvaluationFailed as failure:
            raise StudyError(
                f"{failure.cause}: {failure.message}\n"
                "Nothing is recorded. If the evaluation has failed, add --failed."
            ) from None
    return read


def _keep_files(study: Study, files: Mapping[str, Path]) -> str:
    """Copy them, so that a restarted study can read them again. Returns their folder within the results."""
    root = Workspace(study.path).root
    folder = next(name for n in itertools.count() if not (root / (name := f"told/{n:05d}")).exists())
    (root / folder).mkdir(parents=True)
    for file, source in {study.outputs[name].file: path for name, path in files.items()}.items():
        if is_inside(file) and source.is_file():
            (root / folder / file).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, root / folder / file)
    return folder


def _read_pairs(study: Study, pairs: Sequence[str]) -> dict[str, float | None]:
    """None stands for an output that has no value."""
    names = [NUMBER_NAME, *study.variables, *study.outputs]
    values: dict[str, float | None] = {}
    for pair in pairs:
        typed, sign, spelling = pair.rpartition("=")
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
            values[name] = None if missing else parse_number(spelling)
        except ValueError as error:
            raise StudyError(f"{name}: {error}") from None
    return values


def _pending_point(optimizer: VRPOptimizer, number: float) -> Point:
    for pending_number, x in session_of(optimizer).pending.items():
        if pending_number == number:
            return x
    told = any(evaluation.id == number for evaluation in optimizer.history)
    problem = (
        "has been told already" if told else "is not pending. `vrpopt ask --pending` lists those that are"
    )
    raise StudyError(f"evaluation {number:g} {problem}.")


def _outcome(study: Study, values: Mapping[str, Value | None], failure: str | None) -> Outcome:
    if missing := [name for name in study.variables if name not in values]:
        raise StudyError(f"give {NUMBER_NAME}=NUMBER as `vrpopt ask` printed it, or a value of {missing[0]}")
    outputs = {name: value for name, value in values.items() if value is not None}
    point = numbers_among({name: outputs.pop(name) for name in study.variables})
    if failure is None and None in values.values():
        failure = "no value"
    if failure is not None:
        return failed(point, EvaluationFailed(failure or "no value"), outputs=numbers_among(outputs))
    if missing := [name for name in study.goal.names if name not in values]:
        how = f"{missing[0]} with --file" if missing[0] in study.vectors else f"{missing[0]}=NUMBER"
        raise StudyError(f"give {how}, or --failed if there is none")
    return judge(study.goal, point, outputs)
