"""How a change in the outputs reaches the pieces of a formula, and so how much each output matters."""

from __future__ import annotations

import numpy as np

from vrpopt.core.protocol import Array, Task
from vrpopt.methods.model.numerics import EPSILON, TINY, largest
from vrpopt.methods.model.subproblem.pieces import linked, signs
from vrpopt.methods.model.subproblem.terms import terms_of

MAX_BLOCKS = 16  # Each block of neighbouring outputs costs two calls of the link.
LEAST_WEIGHT = 1e-6  # An output that does not matter now is still fitted, since it may matter later.


class FormulaSensitivity:
    """At the centre. `spreads` says by how much each output varies nearby."""

    def __init__(self, task: Task, point: Array, outputs: Array, spreads: Array) -> None:
        self.task, self.point, self.outputs = task, point, outputs
        # Even a constant output has the rounding of its model, which must not outweigh the other outputs.
        spreads = np.maximum(spreads, EPSILON * abs(outputs))
        self._spreads = spreads + TINY
        parts = task.formula.pieces(point, outputs, len(task.equalities))
        self.sizes, self.pieces = tuple(map(len, parts)), np.concatenate(parts)
        self._changes: Array | None = None  # Each row has the pieces' changes for one block of outputs.
        if task.formula.link is not None:
            count = min(len(outputs), MAX_BLOCKS)
            self._blocks = np.arange(len(outputs)) * count // len(outputs)
            nudges = (self._blocks == np.arange(count)[:, None]) * (spreads * signs(len(outputs)))
            changes = linked(task, np.tile(point, (2 * count, 1)), outputs + np.vstack([nudges, -nudges]))
            changes = np.nan_to_num(changes - self.pieces, posinf=0, neginf=0)
            self._changes = np.hypot(changes[:count], changes[count:]) / 2**0.5

    def carry(self, deviations: Array) -> Array:
        """The standard deviations of the pieces, for independent errors of these sizes in the outputs."""
        if self._changes is None:
            return deviations
        return np.hypot.reduce(self._changes * self._by_block(deviations / self._spreads)[:, None], axis=0)

    def weights(self) -> Array:
        """The share of the value's or a constraint's variation that a unit of each output makes.

        A constraint counts for less the further it is from its limit.
        """
        terms = terms_of(self.task.formula.terms, self.sizes, self.task.equalities)
        variations = self._spreads if self._changes is None else np.hypot.reduce(self._changes, axis=0)
        totals = np.hypot.reduceat(variations, terms.edges[:-1])
        totals[len(terms.parts) :] += abs(terms.levels(self.pieces)[1:])
        by_piece = np.repeat(1 / (totals + TINY), self.sizes)
        if self._changes is None:
            return np.minimum(by_piece, 1 / self._spreads) if len(totals) > 1 else by_piece
        shares = np.hypot.reduce(self._changes * by_piece, axis=1)
        shares = np.maximum(shares, LEAST_WEIGHT * (largest(shares) or 1))
        sizes = self._by_block(self._spreads) * np.sqrt(np.bincount(self._blocks))
        return (shares / sizes)[self._blocks]

    def _by_block(self, amounts: Array) -> Array:
        """The root mean square."""
        starts = self._blocks.searchsorted(np.arange(self._blocks[-1] + 1))
        return np.hypot.reduceat(amounts, starts) / np.sqrt(np.bincount(self._blocks))
