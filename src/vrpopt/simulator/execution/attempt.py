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


def attempt(
    simulation: Simulation,
    goal: Goal,
    folder: Path,
    number: int,
    point: Point,
    stop_requested: Callable[[], bool],
) -> Outcome:
    """Simulates the point once. The notes hold what becomes its fact, and the goal says whether to retry."""
    began, outputs = time.monotonic(), {}
    try:
        point = simulation.as_written(point)
        readings = simulation.run(folder, point, number, stop_requested)
        outputs = {name: r.value for name, r in readings.items() if not isinstance(r, EvaluationFailed)}
        for unread in readings.values():
            if isinstance(unread, EvaluationFailed):
                raise EvaluationFailed(unread.cause, f"{unread.message}\n{error_output(folder)}".strip())
        value, constraints = goal({**point, **outputs})
    except EvaluationFailed as failure:
        _refuse_full_disk(folder)
        notes = _notes(outputs, began) | {"error": failure.cause, "message": failure.message}
        return Outcome(None, None, point, notes)
    notes = _notes(outputs, began)
    if vectors := {name: each for name, each in outputs.items() if name not in notes["outputs"]}:
        notes[STORED_VECTORS] = goal.store_vectors(vectors)
    return Outcome(value, constraints or None, point, notes)


def _notes(outputs: Mapping[str, Value], began: float) -> dict[str, Any]:
    numbers = {name: value for name, value in outputs.items() if isinstance(value, int | float)}
    return {"outputs": numbers, "seconds": round(time.monotonic() - began, 4)}


def _refuse_full_disk(folder: Path) -> None:
    """A simulation that could not write says nothing about its point, and runs again later."""
    # Some network file systems give no sizes at all.
    if folder.is_dir() and (usage := shutil.disk_usage(folder)).total and not usage.free:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(folder))
