"""Tells noise from a kink, which the fit cannot.

The fit calls whatever it cannot explain noise. At a kink that helps at first, since it smooths the function.
But the trust region then grows to rise above that noise, which makes for more of it. So a search that stalls
evaluates a near-replicate: a point so close to the centre that only true noise sets their values apart.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from vrpopt.core.state import saved

# A near-replicate lies at this share of the distance over which the function rises by its noise. Much closer,
# an adaptive solver looks smooth too.
REPLICATE_DISTANCE = 0.03
MAX_EXPLAINED_CHANGE = 3.0  # A model's gradient can account for a change of this many times the noise.
AGREEMENT = 0.1  # True noise rarely leaves two values within this many standard deviations.
REFUTING_REPLICATES = 2  # Under true noise, about one near-replicate in twenty agrees by chance.
NEW_SCALE = 10.0  # Noise that has changed by this factor may have another cause.
# Refuted noise counts for less the longer nothing is gained, in the logarithm for each n + 2 evaluations.
# Dropping it at once would collapse the trust region onto the kink.
FADING, MAX_FADING = 0.5, 7.0


@saved
@dataclass
class NoiseTest:
    """`stall` is the number of evaluations since the last clear progress, over n + 2."""

    noise: float = 0.0  # This is as last fitted, or 0 if there is no evidence of any.
    share: float = 1.0  # The search goes by this share of it.
    tested: float = 0.0  # This was the noise when the latest near-replicate was asked.
    agreeing: int = 0  # So many near-replicates in a row have agreed with the centre.
    id: int | None = None  # A near-replicate is pending under this id.
    level: float = 0.0  # Its centre had this value.
    change: float = 0.0  # At a limit or a kink the value has a gradient, which explains this much.

    @property
    def refuted(self) -> bool:
        return self.agreeing >= REFUTING_REPLICATES

    @property
    def believed(self) -> bool:
        """The fit sees noise, and no near-replicates have refuted it."""
        return bool(self.noise) and not self.refuted

    @property
    def upheld(self) -> bool:
        return self.tested > 0 and not self.agreeing and self.id is None

    def discount(self, noise: float, stall: float) -> float:
        """Takes the noise that each new fit finds evident, and returns the share of it to go by."""
        self.noise = noise
        self.share = math.exp(-min(FADING * stall, MAX_FADING)) if self.refuted else 1.0
        return self.share

    def is_due(self, stall: float) -> bool:
        if not self.noise or stall < 1 or self.id is not None:
            return False
        known_scale = self.tested / NEW_SCALE < self.noise < self.tested * NEW_SCALE
        return 0 < self.agreeing < REFUTING_REPLICATES or not known_scale

    def ask(self, id: int, level: float, change: float = 0.0) -> None:
        self.id, self.level, self.change, self.tested = id, level, change, self.noise

    def observe(self, value: float) -> None:
        """Equal values have been rounded, and that is true noise."""
        agrees = value != self.level and abs(value - self.level - self.change) < AGREEMENT * self.tested
        self.agreeing = self.agreeing + 1 if agrees else 0
