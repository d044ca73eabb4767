"""Evaluations that are all needed before a measurement can go on."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved

# Failures at one place that show it to be the place's fault, even where one in five happens by chance.
_PATIENCE = 5

# No point is asked twice, so each further try at a place lies a little nearer the centre: by about the
# first share at first, and never by more than the second.
_FIRST_RETREAT, _LONGEST_RETREAT = 0.01, 0.1


@saved
@dataclass
class Batch:
    """Whichever try at a place succeeds first counts. That covers failed, lost and slow evaluations alike."""

    offsets: Array  # one row for each place
    values: Array  # NaN until known
    shares: Array  # of its offset, at which each value was taken
    tries: Array
    failures: Array
    out: Array  # the number of pending tries; infinite once the value is known
    pending: dict[int | None, tuple[int, float]] = field(default_factory=dict)  # each id's place and share

    @classmethod
    def at(cls, offsets: Array) -> Batch:
        shares, tries, failures, out = np.zeros((4, len(offsets)))
        return cls(offsets, np.full(len(offsets), np.nan), shares, tries, failures, out)

    @property
    def complete(self) -> bool:
        return bool((self.out == math.inf).all())

    @property
    def waiting(self) -> bool:
        """Whether another try would only double one that is pending."""
        return bool(self.out.all())

    @property
    def blocked(self) -> Array | None:
        """The offset of a place where the function cannot be evaluated."""
        hopeless = (self.failures >= _PATIENCE) & np.isnan(self.values)
        return self.offsets[hopeless.argmax()] if hopeless.any() else None

    def propose(self, id: int) -> Array:
        place = int(self.out.argmin())
        retreat = _FIRST_RETREAT * float(self.tries[place])
        share = 1 - retreat / (1 + retreat / _LONGEST_RETREAT)
        self.tries[place] += 1
        self.out[place] += 1
        self.pending[id] = place, share
        return share * self.offsets[place]

    def expected(self, id: int | None) -> Array | None:
        """The offset that was proposed under `id`, if it is one of this batch."""
        if id not in self.pending:
            return None
        place, share = self.pending[id]
        return share * self.offsets[place]

    def settle(self, id: int | None, value: float | None) -> None:
        """NaN is a failure, and None gives the try up."""
        place, share = self.pending.pop(id)
        self.out[place] -= 1
        if value is None or not math.isnan(self.values[place]):
            return
        if math.isnan(value):
            self.failures[place] += 1
        else:
            self.values[place], self.shares[place], self.out[place] = value, share, math.inf
