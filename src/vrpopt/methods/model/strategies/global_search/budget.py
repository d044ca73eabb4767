"""How a global search divides its budget: a survey first, the best basin last, and other basins between."""

from __future__ import annotations

from dataclasses import dataclass

from vrpopt.methods.model.strategies.global_search.global_model import MAX_POINTS

# Each pair has a share of the budget, and the most evaluations for each variable. A longer survey only
# polishes, which a descent does better. From a rough minimum, a descent needs the closing share to finish.
SURVEY, CLOSING = (0.3, 8), (0.25, 10)
SHORT = 40  # With fewer for each variable, descents that take turns would all be left unfinished.
LEAST_DESCENT = 2  # With fewer for each variable, a new descent would hardly get past its opening.


@dataclass(frozen=True)
class Budget:
    n: int
    spent: int  # This includes the points that are pending.
    left: float  # This is infinite if only the time is limited.

    @property
    def is_surveying(self) -> bool:
        return self.spent < min(self._part(*SURVEY), MAX_POINTS)

    @property
    def is_short(self) -> bool:
        return self.spent + self.left < SHORT * self.n

    @property
    def is_closing(self) -> bool:
        return self.left <= self._part(*CLOSING)

    @property
    def puts_off_polishing(self) -> bool:
        """Whether the digits of a minimum would cost the only look at another basin."""
        return self.is_short and self.left > self._part(*CLOSING) + LEAST_DESCENT * self.n

    def _part(self, share: float, most: int) -> float:
        return min(share * (self.spent + self.left), most * self.n)
