"""One job on a worker: claim it, simulate it, and leave its outcome."""

from __future__ import annotations

from dataclasses import dataclass

from vrpopt.run.outcome import Outcome
from vrpopt.simulator.execution.attempt import attempt
from vrpopt.simulator.execution.jobs import Jobs
from vrpopt.simulator.execution.simulation import Simulation
from vrpopt.simulator.files.templates import Point
from vrpopt.simulator.study.goal import Goal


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
                outcome = attempt(
                    self.simulation, self.goal, self.jobs.folder(number), number, asked, self._is_stopped
                )
                if outcome.value is not None:
                    break
            self.jobs.leave(number, asked, outcome)
            return outcome

    def _is_stopped(self) -> bool:
        return self.jobs.permitted_run() is None
