"""A partition of the variables into runs of neighbours, refined where the data respond.

Neighbours in the user's order tend to be cells side by side, or of one kind. A move of a whole zone then has
its effect at a fraction of a random move's cost in the prior, and leaves the other zones alone. If the order
means nothing, one direction is as good as another, and halving still homes in on the variables that matter.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.numerics import TINY, length
from vrpopt.methods.model.strategies.subspace.step import Subproblem
from vrpopt.methods.model.strategies.subspace.whitening import Whitening

SPANNED = 0.99  # A zone has been probed once this much of its direction lies in the span.


@saved
@dataclass
class _Zone:
    start: int
    stop: int
    worth: float  # A move of it tells this much more than all others do. Until it is probed, its parent's.
    coordinates: Array | None = None

    @property
    def promise(self) -> float:
        """A large zone can hide a variable whose effect is as many times the average as it has members."""
        return (self.worth + TINY) * (self.stop - self.start - 1) ** 0.5


@saved
class Zones:
    def __init__(self, whitening: Whitening) -> None:
        self._whitening = whitening
        self._zones: list[_Zone] = []

    def split(self) -> Array:
        """Halves the most promising zone, and gives the direction of one half. The first is that of all."""
        zones = self._zones
        if not zones:
            zones.append(_Zone(0, self._whitening.task.n, 1.0))
        elif len(zones) < self._whitening.task.n:
            zone = zones.pop(int(np.argmax([each.promise for each in zones])))
            middle = (zone.start + zone.stop) // 2
            zones += [_Zone(zone.start, middle, zone.worth), _Zone(middle, zone.stop, zone.worth)]
        return self._direction(zones[-1])

    def learn(self, basis: Array, subproblem: Subproblem, weight: float) -> None:
        """A zone's worth is the odds of its leverage: the share of a move that the data decide."""
        decided = subproblem.curvatures / (subproblem.curvatures + weight)
        for zone in self._zones:
            if zone.coordinates is None and length(coordinates := basis @ self._direction(zone)) > SPANNED:
                zone.coordinates = coordinates
            if zone.coordinates is not None:
                shares = np.square(zone.coordinates @ subproblem.axes[: len(zone.coordinates)])
                zone.worth = float(shares @ decided / (shares @ (1 - decided) + TINY))

    def _direction(self, zone: _Zone) -> Array:
        slopes = np.zeros(self._whitening.task.n)
        slopes[zone.start : zone.stop] = 1
        return (direction := self._whitening.gradient(slopes)) / length(direction)
