"""New directions to probe."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.numerics import length
from vrpopt.methods.model.strategies.subspace.evidence import Evidence
from vrpopt.methods.model.strategies.subspace.span import NEW_SHARE
from vrpopt.methods.model.strategies.subspace.whitening import Whitening


@saved
class Directions:
    """First the way to the prior's mean, then each variable that has no prior, and then random ones.

    Those are drawn as a gradient would be whose slopes are independent in the variables themselves. So they
    are smoother than the prior's own draws, and begin with what the data can see.
    """

    def __init__(self, whitening: Whitening, rng: np.random.Generator) -> None:
        self._whitening, self._rng = whitening, rng
        self._unweighed = np.flatnonzero(whitening.weighed == 0).tolist()
        self._is_first = True

    def draw(self, evidence: Evidence | None, centre: Array, pending: Sequence[Array]) -> Array:
        """A unit vector, across all that has been probed as long as there is such a direction."""
        n, offset = len(centre), self._whitening.weighed * centre
        if self._is_first and length(offset) > NEW_SHARE:
            direction = -offset
        elif self._unweighed:
            direction = np.eye(1, n, self._unweighed.pop(0))[0]
        else:
            direction = self._whitening.gradient(self._rng.standard_normal(n))
        self._is_first = False
        new = evidence.points.outside(direction) if evidence else direction
        for other in pending:
            new = new - (other @ new) * other
        direction = new if length(new) > NEW_SHARE * length(direction) else direction
        return direction / length(direction)
