"""Tells noise from a kink, which the fit cannot.

The fit calls whatever it cannot explain noise. At a kink that helps at first, since it smooths the function.
But the region then grows to rise above that noise, which makes for more of it. So a search that stalls
evaluates a twin: a point so close to the centre that only true noise sets their values apart.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from vrpopt.methods.model.quadratic import Quadratic
from vrpopt.methods.state import saved

# Of the distance at which the function rises by its noise. Much closer, an adaptive solver looks smooth too.
TWIN_DISTANCE = 0.03
AGREEMENT = 0.1  # standard deviations of the fitted noise
WITNESSES = 2  # under true noise, about one twin in twenty agrees by chance
NEW_SCALE = 10.0  # noise that has changed by this factor may have another cause
# Refuted noise counts for less the longer nothing is gained, in the logarithm for each n + 2 evaluations.
# Dropping it at once would collapse the region onto the kink.
FADING, MOST_FADING = 0.5, 7.0


@saved
@dataclass
class Twins:
    """`stall` is the number of evaluations since the last clear progress, over n + 2."""

    noise: float = 0.0  # as last fitted, or 0 if there is no evidence of any
    share: float = 1.0  # of that, which the search goes by
    tested: float = 0.0  # the noise when the latest twin was asked
    agreeing: int = 0  # twins in a row
    id: int | None = None  # of a pending twin
    level: float = 0.0  # the value of its centre

    @property
    def refuted(self) -> bool:
        return self.agreeing >= WITNESSES

    @property
    def believed(self) -> bool:
        """The fit sees noise, and no twins have refuted it."""
        return bool(self.noise) and not self.refuted

    @property
    def upheld(self) -> bool:
        return self.tested > 0 and not self.agreeing and self.id is None

    def discount(self, model: Quadratic, stall: float) -> Quadratic:
        """Takes each new model of the objective, and returns the one to go by."""
        self.noise = model.unit * model.noise if model.noisy else 0.0
        if not self.refuted:
            self.share = 1.0
            return model
        self.share = math.exp(-min(FADING * stall, MOST_FADING))
        return replace(model, noise=self.share * model.noise)

    def is_due(self, stall: float) -> bool:
        if not self.noise or stall < 1 or self.id is not None:
            return False
        known_scale = self.tested / NEW_SCALE < self.noise < self.tested * NEW_SCALE
        return 0 < self.agreeing < WITNESSES or not known_scale

    def ask(self, id: int, level: float) -> None:
        self.id, self.level, self.tested = id, level, self.noise

    def observe(self, value: float) -> None:
        """Equal values have been rounded, and that is true noise."""
        agrees = 0 < abs(value - self.level) < AGREEMENT * self.tested
        self.agreeing = self.agreeing + 1 if agrees else 0
