"""What is left to gain, by a method's model and by how right that model has been of late."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from vrpopt.core.state import saved
from vrpopt.stages.tolerance import MARGIN, NEGLIGIBLE_SHARE

MAX_FORECASTS = 200  # Older ones have been made by another model altogether.


@saved
@dataclass
class Outlook:
    """A model that has yet to find the floor of a valley sees less than is there, time after time."""

    forecasts: list[tuple[float, float]] = field(default_factory=list)  # Each has the gain, and the value.

    def note(self, remaining: float, value: float, gained: float) -> None:
        """Only the second half of the way counts, in the logarithm. No model is right from afar."""
        if 0 < remaining < math.sqrt(NEGLIGIBLE_SHARE) * gained:
            self.forecasts = [*self.forecasts[-MAX_FORECASTS:], (remaining, value)]

    def corrected(self, remaining: float, value: float) -> float:
        return remaining * max([1.0, *((then - value) / gain / MARGIN for gain, then in self.forecasts)])
