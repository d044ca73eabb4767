"""Tells a vertex, from which the value rises steeply in every direction, from the floor of a sharp valley.

Each round moves along the axes of an ellipsoid and along their diagonals, and reshapes it toward equal rises.
Around a vertex that soon succeeds. In a valley the ellipsoid grows ever longer, or a move gains.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vrpopt.core.blas_threads import one_blas_thread
from vrpopt.core.events import Measured, Told
from vrpopt.core.protocol import Array, Verdict
from vrpopt.core.state import saved
from vrpopt.stages.measurement.batch import Batch
from vrpopt.stages.moves import levels_of, moved
from vrpopt.stages.polling.poll import Poll
from vrpopt.stages.polling.side import MAX_RISE

EVEN_RISES = 2.5  # Rises within this factor of each other leave no room for a slope between the moves.
# An ellipsoid that is this many times as long as it is wide lies in a valley. One round can stretch it by
# the square root of that, since it places a long axis only roughly.
VALLEY_ASPECT = 20.0


@saved
@dataclass
class VertexTest:
    """Its axes are rows of shifts in steps. It is not passed if it ends without `is_vertex` or a gain."""

    poll: Poll
    walls: Array  # The value rises by this much for each step of a variable.
    axes: Array
    batch: Batch
    rounds: int = 0
    is_vertex: bool = False
    finished: bool = False
    gained: bool = False
    finding: Measured | None = None

    @classmethod
    def begin(cls, poll: Poll) -> VertexTest:
        kinks, walls = poll.kinks(), np.zeros(len(poll.way))
        for variable, (length, rise) in kinks.items():
            walls[variable] = rise / length
        aim = max(MAX_RISE * poll.noise.visible()[0], *(rise for _, rise in kinks.values()))
        axes = np.eye(len(walls))[list(kinks)] * aim / walls[list(kinks), None]
        return cls(poll, walls, axes, _batch(axes))

    @property
    def refuted(self) -> bool:
        return self.gained or self.poll.refuted

    @property
    def confirmed(self) -> Verdict | None:
        return self.poll.verdict if self.is_vertex and not self.refuted else None

    @property
    def idle(self) -> list[int]:
        return self.poll.idle

    @property
    def waiting(self) -> bool:
        return not self.finished and self.batch.waiting

    def propose(self, id: int) -> bytes | None:
        if self.finished or self.waiting:
            return None
        return moved(self.poll.problem, self.poll.centre, self.batch.propose(id), self.poll.lengths)

    def observe(self, id: int | None, told: Told | None) -> bool:
        if self.batch.expected(id) is None:
            return self.poll.observe(id, told)
        noise, levels = self.poll.noise, None if told is None else levels_of(self.poll.problem, told)
        self.batch.settle(id, None if levels is None else noise.changes(levels)[0])
        self.gained |= levels is not None and noise.is_gain(levels)
        self.finished |= self.gained or self.batch.blocked is not None
        if self.batch.complete and not self.finished:
            with one_blas_thread(), np.errstate(all="ignore"):
                self._reshape()
        return True

    def _reshape(self) -> None:
        """The mean rise of opposite moves is a norm, whose square a quadratic form fits."""
        order, rises = len(self.axes), (self.batch.values / self.batch.shares).reshape(2, -1).mean(axis=0)
        squares, (first, second) = np.square(rises / rises[:order].mean()), np.triu_indices(order, 1)
        sums, differences = squares[order:].reshape(2, -1)
        form = np.diag(squares[:order])
        form[first, second] = form[second, first] = (sums - differences) / 2
        self.rounds, self.finished = self.rounds + 1, True
        if not np.isfinite(form).all():
            return
        sizes, directions = np.linalg.eigh(form)
        if sizes[-1] <= EVEN_RISES**2 * sizes[0]:
            self.is_vertex = True
            return
        self.axes = (directions / np.sqrt(np.maximum(sizes, sizes[-1] / VALLEY_ASPECT))).T @ self.axes
        lengths = np.linalg.svd(self.axes * self.walls, compute_uv=False)
        if lengths[0] < VALLEY_ASPECT * lengths[-1] and EVEN_RISES**self.rounds < VALLEY_ASPECT:
            self.batch, self.finished = _batch(self.axes), False


def _batch(axes: Array) -> Batch:
    first, second = np.triu_indices(len(axes), 1)
    shifts = np.vstack([axes, (axes[first] + axes[second]) / 2**0.5, (axes[first] - axes[second]) / 2**0.5])
    return Batch.at(np.vstack([shifts, -shifts]))
