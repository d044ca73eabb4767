"""One job on a worker: claim it, simulate it, and leave its outcome."""

from __future__ import annotations

from dataclasses import dataclass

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
            for _ in range(1 + self.simulation.retries):
                outcome = attempt(
                    self.simulation, self.goal, self.jobs.folder(number), number, asked, is_stopped
                )
                if outcome.value is not None:
                    break
                # Whoever takes an evaluation over clears its folder, which fails the attempt before.
                if is_stopped() or (self.on_cluster and slurm.is_disturbed()):
                    raise Stopped
            self.jobs.leave(number, asked, outcome)
            return outcome
