"""Two ways to find where a descent should start: all over the box, and along the axes from the best point."""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from scipy.spatial.distance import cdist

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.descent import Descent
from vrpopt.methods.model.strategies.global_search.domain import LANDMARKS, Domain

SAMPLES_PER_START = 1.0  # So many new points for each variable cost a fraction of the descent that follows.

SHORTEST_JUMP = 0.05  # A shorter move would mostly stay in the same basin.
JUMPS_PER_START = 2  # So many for each variable try it in both directions, on average.


class Explorer(Protocol):
    def propose(self, id: int) -> Array:
        """Any number of points can be pending."""

    def observe(self, id: int, row: int) -> None: ...

    def abandon(self, id: int) -> None: ...

    def take_start(self) -> Descent | None:
        """A new descent, if a start has been found."""


@saved
@dataclass
class SpaceFilling:
    """Samples far from all that is known, and starts from a good sample with no better point near it."""

    domain: Domain
    pending: dict[int, Array] = field(default_factory=dict)
    pool: list[int] = field(default_factory=list)  # These rows have not been starts. The best comes first.
    landed: int = 0  # So many samples have been told since the last start.

    def propose(self, id: int) -> Array:
        x = self.pending[id] = self.domain.place(self.domain.remote(list(self.pending.values())))
        return x

    def observe(self, id: int | None, row: int) -> None:
        """It also takes the evaluations that nobody asked for."""
        self.abandon(id)
        self.landed += 1
        self.domain.note_typical(row)
        if not self.domain.has_failed(row):
            bisect.insort(self.pool, row, key=self.domain.rank)
            del self.pool[LANDMARKS:]

    def abandon(self, id: int | None) -> None:
        if id is not None:
            del self.pending[id]

    def take_start(self) -> Descent | None:
        domain = self.domain
        is_due = self.landed >= SAMPLES_PER_START * domain.size
        if not self.pool or not (is_due or self.pool[0] == domain.best):
            return None
        self.landed = 0
        return domain.descend_from(self.pool.pop(self._most_isolated()), domain.ball(1))

    def _most_isolated(self) -> int:
        """The place in the pool's better half of the sample that is farthest from any better evaluation.

        The best sample mostly lies on the slope of a basin that is known. This is nearest-better clustering.
        """
        domain, samples = self.domain, self.pool[: max(1, len(self.pool) // 2)]
        if samples[0] == domain.best:
            return 0
        rows = sorted({*domain.landmarks().tolist(), *samples}, key=domain.rank)
        places, own = domain.points[rows] / domain.widths, np.array([rows.index(row) for row in samples])
        distances = np.where(np.arange(len(rows)) < own[:, None], cdist(places[own], places), np.inf)
        return int(distances.min(axis=1).argmax())


@saved
@dataclass
class AxisJumps:
    """Moves one variable of the best point far, since a design is often right but for one of its parts."""

    domain: Domain
    pending: dict[int, int | None] = field(default_factory=dict)  # Each jump set out from this row.
    asked: int = 0
    landed: int = 0
    choice: tuple[float, int, float] | None = None  # These are the best jump's steepness, row and length.

    def propose(self, id: int) -> Array:
        domain, task, rng = self.domain, self.domain.starts.task, self.domain.starts.rng
        x = (task.start if domain.best is None else domain.points[domain.best]).copy()
        axis = self.asked % task.n
        self.asked, self.pending[id] = self.asked + 1, domain.best
        place = (x[axis] - task.lower[axis]) / domain.widths[axis]
        jump = SHORTEST_JUMP ** rng.random() * rng.choice((-1, 1))
        place = next((to for to in (place + jump, place - jump) if 0 <= to <= 1), rng.random())
        x[axis] = task.lower[axis] + place * domain.widths[axis]
        return domain.place(x)

    def observe(self, id: int, row: int) -> None:
        domain, origin = self.domain, self.pending.pop(id)
        self.landed += 1
        if origin is None or domain.has_failed(row):
            return
        if not (distance := float(domain.distances(domain.points[origin], domain.points[row]))):
            return
        # Inside one basin the value rises with the distance, so the least slope hints at another.
        steepness = domain.merit.gain(domain.levels[row], domain.levels[origin]) / distance**2
        jump = -math.inf if row == domain.best else steepness, row, max(distance, SHORTEST_JUMP)
        if self.choice is None or jump[0] <= self.choice[0]:
            self.choice = jump

    def abandon(self, id: int) -> None:
        del self.pending[id]

    def take_start(self) -> Descent | None:
        if self.choice is None:
            return None
        _, row, distance = self.choice
        if self.landed < JUMPS_PER_START * self.domain.size and row != self.domain.best:
            return None
        self.landed, self.choice = 0, None
        return self.domain.descend_from(row, self.domain.ball(distance))
