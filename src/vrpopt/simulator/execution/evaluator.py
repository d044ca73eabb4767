"""One job on a worker: claim it, simulate it, and leave its outcome."""

from __future__ import annotations

from dataclasses import dataclass, replace

from vrpopt.cluster import slurm
from vrpopt.core.outcome import Outcome
from vrpopt.simulator.errors import Stopped
from vrpopt.simulator.execution.attempt import attempt
from vrpopt.simulator.execution.jobs import Jobs
from vrpopt.simulator.formats.templates import Point
from vrpopt.simulator.program.simulation import Simulation
from vrpopt.simulator.study.goal import Goal


@dataclass(frozen=True)
class Evaluator:
    """The function that the driver sends to the workers."""

    simulation: Simulation
    goal: Goal
    jobs: Jobs
    run: str
    on_cluster: bool = False

    def __call__(self, number: int, asked: Point) -> Outcome:
        with self.jobs.claim(number, self.run) as is_stopped:
            if found := self.jobs.outcome(number, asked):
                return found
            if is_stopped():
                raise Stopped
            before = None
            for fallback, way in self.simulation.attempts:
                outcome = attempt(way, self.goal, self.jobs.folder(number), number, asked, is_stopped)
                if fallback:
                    outcome = _after(before, outcome, fallback)
                else:
                    before = outcome
                if outcome.value is not None:
                    break
                # Whoever takes an evaluation over clears its folder, which fails the attempt before.
                if is_stopped() or (self.on_cluster and slurm.is_disturbed()):
                    raise Stopped
            self.jobs.leave(number, asked, outcome)
            return outcome


def _after(before: Outcome | None, outcome: Outcome, fallback: int) -> Outcome:
    """The outcome of a fallback, with the time and the cause of the failure `before` it."""
    assert before and before.notes and outcome.notes
    notes = {**outcome.notes, "fallback": fallback}
    notes["seconds"] = round(notes["seconds"] + before.notes["seconds"], 4)
    if outcome.value is None:
        lead = f"This is fallback {fallback}. Without one, the cause was: {before.notes['error']}"
        notes["message"] = f"{lead}\n{notes['message']}".strip()
    return replace(outcome, notes=notes)
