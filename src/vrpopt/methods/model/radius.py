"""The trust radius, the length of geometry steps, and the choice between the two kinds of step."""

from __future__ import annotations

import math
from dataclasses import dataclass

from vrpopt.core.state import saved

# A step is successful from the first value of ρ, and very successful above the second.
ETA_1, ETA_2 = 0.1, 0.5
# An unsuccessful step also improves the model, so little of its length need be given up.
SHRINK_FACTOR = 0.75
GROWTH_FACTOR = 2.0  # A very successful step is worth trying at this multiple of its length.
SHORTEST_MISS = 0.3  # A shorter step that is unsuccessful says no more about the radius.
SHORTEST_HIT = 0.5  # A successful step leaves at least this share of the radius, however short it was.

# Above this gradient uncertainty a geometry step is worth more. An unsuccessful step lowers the bar.
MAX_UNCERTAINTY, MAX_UNCERTAINTY_AFTER_MISS = 3.0, 1.0
MAX_GEOMETRY_RUN = 0.3  # After so many geometry steps for each variable, the model's step gets its turn.
GEOMETRY_LENGTH = 0.5  # At this share of the step, a geometry step measures the gradient on the step's scale.
# Geometry steps shorten by at most e to this power in n evaluations. When misses at a kink collapse the trust
# region, they go on seeing the function at the scale on which there is still progress to make.
GEOMETRY_DECAY = 1.0
# Where there is no step to go by, this share of the radius still shows a gradient.
SHORTEST_GEOMETRY_STEP = 1e-3
GEOMETRY_NOISE_MARGIN = 6.0  # A geometry step must rise this many times the noise to measure anything.
MAX_NOISY_GEOMETRY_LENGTH = 3.0  # Beyond this many radii, the model cannot use what it measures.
# Longer geometry steps measure a noisy gradient better, until higher terms spoil them. Lengthened at random,
# by this spread in the logarithm, they show the fit where that begins.
NOISY_GEOMETRY_SPREAD = 0.7
# The radius grows until the function changes over it by this many times the noise.
RADIUS_NOISE_MARGIN = 25.0

# A prediction that is wrong by this many typical changes of the outputs shows that the move has reached
# another part of the function. The trust region then shortens, to no less than the second share.
WILD_SURPRISE, MAX_SHORTENING = 1.5, 0.3

FAILURE_SHRINK = 0.8  # This is gentle, since a failure may have struck at random.
BLIND_GROWTH = 1.2  # While nothing has succeeded, each failure widens the search by this factor.
EDGE_GROWTH = 1.3  # Along a hidden constraint the region grows no faster than its bend can be learned.


def shortening(surprise: float, length: float) -> float:
    """The factor for the trust region after a move. A prediction's error grows about as the length cubed."""
    if surprise > WILD_SURPRISE * max(1, length):
        return max((WILD_SURPRISE / surprise) ** (1 / 3), MAX_SHORTENING)
    return 1


@saved
@dataclass
class TrustRadius:
    """The radius itself is always 1, since the metric takes up each change. Lengths are in the metric."""

    resize: float = 1.0  # This factor waits for the next fit.
    last_length: float = 1.0
    geometry_floor: float = 1.0
    missed: bool = False
    geometry_steps: int = 0  # So many have been taken since the last trust-region step.

    def wants_geometry_step(self, uncertainty: float, hidden_by_noise: bool, n: int) -> bool:
        limit = MAX_UNCERTAINTY_AFTER_MISS if self.missed else MAX_UNCERTAINTY
        return (uncertainty > limit or hidden_by_noise) and self.geometry_steps < max(1, MAX_GEOMETRY_RUN * n)

    def geometry_length(self, step_length: float, noise_radius: float, has_hidden_kinks: bool) -> float:
        above_noise = min(noise_radius, MAX_NOISY_GEOMETRY_LENGTH)
        if not has_hidden_kinks:
            return max(step_length, above_noise, SHORTEST_GEOMETRY_STEP)
        wanted = GEOMETRY_LENGTH * min(1.0, max(step_length, self.last_length))
        self.geometry_floor = max(self.geometry_floor, wanted)
        return max(self.geometry_floor, above_noise)

    def after_step(self, ratio: float, length: float, max_growth: float) -> None:
        self.missed, self.last_length = not ratio >= ETA_1, length
        if self.missed:
            self.resize = SHRINK_FACTOR * min(max(length, SHORTEST_MISS), 1)
        else:
            # The relative error of a predicted reduction grows about as the length squared.
            growth = max(GROWTH_FACTOR if ratio > ETA_2 else 1, 0.5 / math.sqrt(abs(1 - ratio) + 1e-9))
            self.resize = min(max(SHORTEST_HIT, length * min(growth, max_growth)), max_growth)

    def keep_at_edge(self) -> None:
        """A successful step that failures have kept short is no reason to trust the model less."""
        self.resize = min(max(self.resize, 1.0), EDGE_GROWTH)

    def after_leap(self, length: float) -> None:
        """It has gained, and no other point is near."""
        self.resize = max(1.0, SHORTEST_HIT * length)

    def after_failed_step(self, n: int, *, modelled: bool) -> None:
        """About n failures are the price of learning how an edge is tilted."""
        self.resize = FAILURE_SHRINK ** (1 / n) if modelled else FAILURE_SHRINK

    def after_failed_geometry_step(self, *, opening: bool, any_success: bool) -> None:
        if opening:
            self.resize *= FAILURE_SHRINK if any_success else BLIND_GROWTH
        else:
            self.geometry_floor *= FAILURE_SHRINK

    def rise_above_noise(self, noise_radius: float) -> None:
        """A trust region over which the function changes by less than its noise can teach nothing."""
        self.resize = max(self.resize, min(noise_radius, GROWTH_FACTOR))

    def take_resize(self, evaluations: int, n: int, *, opening: bool) -> float:
        """The factor by which the metric now changes. Geometry steps keep their length, but for its decay."""
        factor, self.resize = self.resize, 1.0
        if not opening:
            self.last_length /= factor
            self.geometry_floor *= math.exp(-GEOMETRY_DECAY * evaluations / n) / factor
        return factor
