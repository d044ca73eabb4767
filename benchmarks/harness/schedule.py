"""Simulated run times. They do not depend on the points, so a seed fixes when each evaluation ends."""

import heapq
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, repeat

import numpy as np


@dataclass(frozen=True)
class Schedule:
    """Evaluations take 1 on average: exactly, or log-normally with this `spread`."""

    workers: int = 1
    spread: float = 0.0

    def endings(self, seed: int, batch: int | Iterable[int] | None = None) -> Iterator[tuple[float, int]]:
        """(time, number) of each evaluation as it ends, numbered in the order they start.

        A free worker starts at once, unless evaluations come in batches: a batch waits for the one before.
        `batch` is the size of every batch, or of each in turn.
        """
        rng = np.random.default_rng([seed, 2])
        running: list[tuple[float, int]] = []
        sizes = iter(batch) if isinstance(batch, Iterable) else repeat(batch or math.inf)
        now, started, ended, released = 0.0, 0, 0, 0
        while True:
            if ended == released:
                released += next(sizes)
            while len(running) < self.workers and started < released:
                heapq.heappush(running, (now + rng.lognormal(-(self.spread**2) / 2, self.spread), started))
                started += 1
            now, number = heapq.heappop(running)
            ended += 1
            yield now, number

    def time_of(self, evaluations: int, seed: int, batch: int | Iterable[int] | None = None) -> float:
        """When this many evaluations have ended."""
        return next(islice(self.endings(seed, batch), evaluations - 1, None))[0]
