"""When to try again after the cluster has lost or refused a job, and when to give up."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from vrpopt.cluster.errors import MAX_RETRIES, ClusterError, JobLost, WorkerDied

# The pauses double, and add up to eight minutes: enough for a scheduler to be started again.
FIRST_PAUSE_SECONDS = 1.0
LONGEST_PAUSE_SECONDS = 120.0
FATAL_DEATHS = 2  # One dead worker may be the cluster's doing. A second at the same point is the function's.


@dataclass(frozen=True)
class Pause:
    """Stands in for the future of a point that is to be submitted later."""

    until: float

    def done(self) -> bool:
        return time.monotonic() >= self.until


class Setbacks:
    def __init__(self, say: Callable[[str], object]) -> None:
        self._say = say
        self._losses: Counter[int] = Counter()
        self._deaths: Counter[int] = Counter()
        self._refusals = 0  # in a row
        self.submissions = Pause(0.0)  # After a refusal all points wait, so that only one knocks at a time.

    def blames(self, id: int, loss: JobLost) -> bool:
        """Whether this loss, with those before it, shows that the function itself ends its worker."""
        self._deaths[id] += isinstance(loss, WorkerDied)
        return self._deaths[id] >= FATAL_DEATHS

    def lost(self, id: int, loss: JobLost) -> Pause:
        self._losses[id] += 1
        if self._losses[id] > MAX_RETRIES:
            raise ClusterError(f"evaluation {id} was lost {self._losses[id]} times. The last time, {loss}")
        return self._pause(self._losses[id], f"Evaluation {id} stays pending and runs again", loss)

    def refused(self, refusal: JobLost, *, others_in_flight: bool) -> Pause:
        """While other jobs are in flight, the cause may be a limit on their number."""
        self._refusals += 1
        if self._refusals > MAX_RETRIES and not others_in_flight:
            raise ClusterError(f"the cluster took no job in {self._refusals} tries. The last time, {refusal}")
        self.submissions = self._pause(self._refusals, "The cluster took no job. Trying again", refusal)
        return self.submissions

    def accepted(self) -> None:
        self._refusals = 0

    def _pause(self, count: int, plan: str, cause: JobLost) -> Pause:
        seconds = min(FIRST_PAUSE_SECONDS * 2 ** min(count - 1, MAX_RETRIES), LONGEST_PAUSE_SECONDS)
        self._say(f"{plan} in {seconds:g} s: {cause}")
        return Pause(time.monotonic() + seconds)
