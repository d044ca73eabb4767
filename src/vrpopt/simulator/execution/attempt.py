"""From a point to what the optimizer is told about it."""

from __future__ import annotations

import errno
import os
import shutil
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from vrpopt.core.outcome import Outcome
from vrpopt.simulator.errors import EvaluationFailed
from vrpopt.simulator.expressions.evaluation import Value
from vrpopt.simulator.formats.templates import Point
from vrpopt.simulator.program.launch import error_output
from vrpopt.simulator.program.simulation import Simulation
from vrpopt.simulator.study.goal import STORED_VECTORS, Goal


def judge(goal: Goal, point: Point, outputs: Mapping[str, Value], **notes: Any) -> Outcome:
    """What the optimizer is told about a point with these outputs."""
    values = {**point, **outputs}
    notes["outputs"] = numbers_among(outputs)
    if rows := {name: len(value) for name, value in outputs.items() if not isinstance(value, int | float)}:
        notes["rows"] = rows
    try:
        value, constraints = goal(values)
    except EvaluationFailed as failure:
        return failed(point, failure, **notes)
    if defined := goal.defined_numbers(values):
        notes["defined"] = defined
    if rows:
        notes[STORED_VECTORS] = goal.store_vectors({name: outputs[name] for name in rows})
    return Outcome(value, constraints or None, point, notes)


def numbers_among(outputs: Mapping[str, Value]) -> dict[str, float]:
    return {name: value for name, value in outputs.items() if isinstance(value, int | float)}


def failed(point: Point, failure: EvaluationFailed, **notes: Any) -> Outcome:
    return Outcome(None, None, point, {**notes, "error": failure.cause, "message": failure.message})


def attempt(
    simulation: Simulation,
    goal: Goal,
    folder: Path,
    number: int,
    point: Point,
    stop_requested: Callable[[], bool],
) -> Outcome:
    """Simulates the point once."""
    began = time.monotonic()
    try:
        point = simulation.as_written(point)
        readings = simulation.run(folder, point, number, stop_requested)
    except EvaluationFailed as failure:
        _refuse_full_disk(folder)
        return failed(point, failure, outputs={}, seconds=round(time.monotonic() - began, 4))
    seconds = round(time.monotonic() - began, 4)
    outputs = {
        name: reading.value for name, reading in readings.items() if not isinstance(reading, EvaluationFailed)
    }
    for unread in readings.values():
        if isinstance(unread, EvaluationFailed):
            message = f"{unread.message}\n{error_output(folder)}".strip()
            _refuse_full_disk(folder)
            numbers = numbers_among(outputs)
            return failed(point, EvaluationFailed(unread.cause, message), outputs=numbers, seconds=seconds)
    return judge(goal, point, outputs, seconds=seconds)


def _refuse_full_disk(folder: Path) -> None:
    """A simulation that could not write says nothing about its point, and runs again later."""
    # Some network file systems give no sizes at all.
    if folder.is_dir() and (usage := shutil.disk_usage(folder)).total and not usage.free:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(folder))
