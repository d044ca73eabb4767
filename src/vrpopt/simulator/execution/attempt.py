"""From a point to what the optimizer is told about it."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from vrpopt.run.outcome import Outcome
from vrpopt.simulator.errors import EvaluationFailed
from vrpopt.simulator.execution.launch import error_output
from vrpopt.simulator.execution.simulation import Simulation
from vrpopt.simulator.files.outputs import Reading
from vrpopt.simulator.files.templates import Point
from vrpopt.simulator.study.goal import Goal


def judge(goal: Goal, point: Point, outputs: Mapping[str, float], **notes: Any) -> Outcome:
    """What the optimizer is told about a point with these outputs."""
    notes["outputs"] = dict(outputs)
    try:
        value, constraints = goal({**point, **outputs})
    except EvaluationFailed as failure:
        return failed(point, failure, **notes)
    return Outcome(value, constraints or None, point, notes)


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
        return failed(point, failure, outputs={}, seconds=round(time.monotonic() - began, 4))
    seconds = round(time.monotonic() - began, 4)
    outputs = {name: reading.value for name, reading in readings.items() if isinstance(reading, Reading)}
    for unread in readings.values():
        if isinstance(unread, EvaluationFailed):
            message = f"{unread.message}\n{error_output(folder)}".strip()
            return failed(point, EvaluationFailed(unread.cause, message), outputs=outputs, seconds=seconds)
    return judge(goal, point, outputs, seconds=seconds)
