"""New directions to probe."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.numerics import length
from vrpopt.methods.model.strategies.subspace.span import NEW_SHARE, Span
from vrpopt.methods.model.strategies.subspace.whitening import Whitening
from vrpopt.methods.model.strategies.subspace.zones import Zones


@saved
class Directions:
    """First the way to the prior's mean, and each variable that has no prior.

    Random directions follow, which fit the data soonest, since their effects differ most. They are drawn as
    a gradient whose slopes are independent in the variables, and so are smoother than the prior's own draws.
    Once there are `zones`, their moves find the same effects nearer the prior.
    """

    def __init__(self, whitening: Whitening, rng: np.random.Generator) -> None:
        self._whitening, self._rng = whitening, rng
        self._unweighed = np.flatnonzero(whitening.weighed == 0).tolist()
        self._is_first = True
        self.zones: Zones | None = None

    def draw(self, span: Span | None, centre: Array, pending: Sequence[Array]) -> Array:
        """A unit vector, across all that has been probed as long as there is such a direction."""
        for direction in self._candidates(centre):
            new = span.outside(direction) if span else direction
            for other in pending:
                new = new - (other @ new) * other
            if length(new) > NEW_SHARE * length(direction):
                return new / length(new)
        return direction / length(direction)

    def _candidates(self, centre: Array) -> Iterator[Array]:
        if self._is_first:
            self._is_first = False
            yield -self._whitening.weighed * centre
        while self._unweighed:
            yield np.eye(1, len(centre), self._unweighed.pop(0))[0]
        if self.zones:
            yield self.zones.split()
        yield self._whitening.gradient(self._rng.standard_normal(len(centre)))
