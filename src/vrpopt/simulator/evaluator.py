"""From a point to what the optimizer is told about it."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from vrpopt.outcome import Outcome
from vrpopt.simulator.errors import EvaluationFailed
from vrpopt.simulator.goal import Goal
from vrpopt.simulator.jobs import Jobs
from vrpopt.simulator.outputs import Reading
from vrpopt.simulator.simulation import Simulation, error_output
from vrpopt.simulator.templates import Point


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


@dataclass(frozen=True)
class Evaluator:
    """The function that the driver sends to the workers."""

    simulation: Simulation
    goal: Goal
    jobs: Jobs
    run: str

    def __call__(self, number: int, asked: Point) -> Outcome:
        with self.jobs.claim(number, self.run):
            if found := self.jobs.outcome(number, asked):
                return found
            for _ in range(1 + self.simulation.retries):
                outcome = self._attempt(number, asked)
                if outcome.value is not None:
                    break
            self.jobs.leave(number, asked, outcome)
            return outcome

    def _attempt(self, number: int, point: Point) -> Outcome:
        folder, began = self.jobs.folder(number), time.monotonic()
        try:
            point = self.simulation.as_written(point)
            readings = self.simulation.run(folder, point, number, lambda: self.jobs.permitted_run() is None)
        except EvaluationFailed as failure:
            return failed(point, failure, outputs={}, seconds=round(time.monotonic() - began, 4))
        seconds = round(time.monotonic() - began, 4)
        outputs = {name: reading.value for name, reading in readings.items() if isinstance(reading, Reading)}
        for unread in readings.values():
            if isinstance(unread, EvaluationFailed):
                message = f"{unread.message}\n{error_output(folder)}".strip()
                return failed(
                    point, EvaluationFailed(unread.cause, message), outputs=outputs, seconds=seconds
                )
        return judge(self.goal, point, outputs, seconds=seconds)
