"""The explorer that asks where the global model expects the most improvement."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.descent import Descent
from vrpopt.methods.model.strategies.global_search.domain import Domain
from vrpopt.methods.model.strategies.global_search.exploration import SpaceFilling
from vrpopt.methods.model.strategies.global_search.global_model import GlobalModel

DESIGN_POINTS = 1.5  # The model takes over after so many evaluations for each variable.
DESIGN_WIDTH = 0.75  # Those keep to this share of each range, since the model goes to the bounds by itself.
PATIENCE = 3  # After so many points for each variable without a better one, it gets half of its turns.
START_REGION = 0.7  # The model has done the first steps of a descent, which so begins in less than the box.


@saved
@dataclass
class Improvement:
    """It begins at the middle of the box. What is not the best point is left to `filling`, as a start."""

    domain: Domain
    filling: SpaceFilling
    model: GlobalModel
    pending: dict[int, Array] = field(default_factory=dict)
    asked: int = 0
    found: int | None = None  # This row was the best, and no descent has set out from it.
    misses: int = 0  # So many points have been told since.

    @property
    def credit(self) -> float:
        """This falls from 1 while it finds nothing, since the model of a long run changes little."""
        return 1 / (1 + self.misses / (PATIENCE * self.domain.size))

    def propose(self, id: int) -> Array:
        domain, waiting = self.domain, list(self.pending.values())
        x = None if self.asked else domain.middle
        if x is None and domain.starts.scores.count > DESIGN_POINTS * domain.size + 1:
            with suppress(np.linalg.LinAlgError):
                x = self.model.best_bet(np.reshape(waiting, (-1, len(domain.widths))))
        if x is None:
            x = domain.middle + DESIGN_WIDTH * (domain.remote(waiting) - domain.middle)
        self.asked, self.pending[id] = self.asked + 1, domain.place(x)
        return self.pending[id]

    def observe(self, id: int, row: int) -> None:
        del self.pending[id]
        self.misses += 1
        if row == self.domain.best:
            self.found, self.misses = row, 0
        self.filling.observe(None, row)

    def abandon(self, id: int) -> None:
        del self.pending[id]

    def take_start(self) -> Descent | None:
        """While the model finds better points, it is cheaper than a descent."""
        return self.start_from_best() if self.misses >= self.domain.size else None

    def start_from_best(self) -> Descent | None:
        row, self.found = self.found, None
        if row is None or row != self.domain.best or row not in self.filling.pool:
            return None
        self.filling.pool.remove(row)
        return self.domain.descend_from(row, self.domain.ball(START_REGION))
