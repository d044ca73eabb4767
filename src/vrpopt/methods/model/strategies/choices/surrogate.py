"""One kriging model over all slices, which knows a choice by the columns of its catalogue."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from vrpopt.core.protocol import Array, Task
from vrpopt.methods.model.kriging.stationary import Surface
from vrpopt.methods.model.kriging.warp import Warp
from vrpopt.methods.model.strategies.choices.slices import Slicing
from vrpopt.methods.model.strategies.front.candidates import OWN_KERNELS

MOST_AXES = 32  # More rows than this that look alike share their axes, which bounds the time for a fit.
ERROR_DRAWS = 2  # The errors of outputs pass through the formula with so many random signs.


def lookalikes(properties: Array) -> list[int]:
    """The rows that have the same properties as another."""
    counts = Counter(row.tobytes() for row in properties)
    return [index for index, row in enumerate(properties) if counts[row.tobytes()] > 1]


def _twins(properties: Array) -> Array:
    """For each row, how many before it have the same properties."""
    seen, counts = Counter[bytes](), []
    for row in properties:
        counts.append(seen[row.tobytes()])
        seen[row.tobytes()] += 1
    return np.array(counts)


def embedding(properties: Array) -> Array:
    """A place for each row. Those that their properties do not tell apart lie equally far from each other."""
    counts = _twins(properties)
    size = int(counts.max()) + 1
    if size > MOST_AXES:  # Random signs are all but equally far apart. They are constants, not draws.
        codes = np.random.default_rng(0).choice((-0.5, 0.5), (size, MOST_AXES)) / (MOST_AXES / 2) ** 0.5
    else:
        codes = np.eye(size, size if size > 2 else size - 1) * (0.5**0.5 if size > 2 else 1)
    places = np.hstack([properties, codes[counts]])
    return places - (places.min(axis=0) + places.max(axis=0)) / 2


class Chart:
    """Gives the model its inputs: the other variables in units of a box, and the places of the choices."""

    def __init__(self, slicing: Slicing) -> None:
        self._rest = slicing.rest
        self.embeddings = {index: embedding(each) for index, each in slicing.task.choices.items()}

    def __call__(self, points: Array, box: Array) -> Array:
        rest = (points[:, self._rest] - box.mean(axis=0)) / (box[1] - box[0])
        chosen = (places[points[:, index].round().astype(int)] for index, places in self.embeddings.items())
        return np.hstack([rest, *chosen])


def models_outputs(task: Task, count: int) -> bool:
    """A formula may use a catalogue's columns, as in `mass * material.price`, and is then exact in them."""
    return task.formula.link is not None and count <= OWN_KERNELS


@dataclass(frozen=True)
class Surrogate:
    """Predicts the objectives and the constraints, each on the scale of its warp."""

    task: Task
    surfaces: list[Surface]
    signs: Array | None  # These are given if the surfaces are those of the outputs.

    @property
    def warps(self) -> list[Warp]:
        if self.signs is None:
            return self._own_warps
        return [Warp()] * (self.task.objectives + len(self.task.equalities))

    @property
    def _own_warps(self) -> list[Warp]:
        return [warp for surface in self.surfaces for warp in surface.warps]

    def predict(self, points: Array, places: Array) -> tuple[Array, Array]:
        """The means and the standard deviations."""
        means, errors = map(np.hstack, zip(*(each.predict(places) for each in self.surfaces), strict=True))
        if self.signs is None:
            return means, errors
        middle = self._levels(points, means)
        changes = [self._levels(points, means + signs * errors) - middle for signs in self.signs]
        return middle, np.sqrt(np.square(np.nan_to_num(changes)).mean(axis=0))

    def _levels(self, points: Array, warped: Array) -> Array:
        formula, count = self.task.formula, len(self.task.equalities)
        outputs = np.column_stack(
            [warp.inverse(each) for warp, each in zip(self._own_warps, warped.T, strict=True)]
        )
        levels = np.array([formula.levels(z, y, count) for z, y in zip(points, outputs, strict=True)])
        if self.task.objectives > 1:
            return levels
        terms = len(formula.terms)
        return np.column_stack([levels[:, :terms].sum(axis=1), levels[:, terms:]])
