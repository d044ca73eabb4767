"""The size of the region and of the probes, and the choice between a step and a probe."""

from __future__ import annotations

import math
from dataclasses import dataclass

from vrpopt.methods.state import saved

MISSED, GOOD = 0.1, 0.5  # shares of its promise that a step kept
SHRINK, GROW = 0.75, 2.0  # of the step's length; a miss also improves the model, so little need be given up
SHORTEST_MISS = 0.3  # a shorter step that misses says no more about the region
SHORTEST_HIT = 0.5  # nor does a shorter one that succeeds
LARGEST_GROWTH = 8.0  # for a step that went almost exactly as predicted

DOUBT_LIMIT, DOUBT_LIMIT_AFTER_MISS = 3.0, 1.0  # above it, a probe is worth more than a step
PROBE_RUN = 0.3  # the most probes between two steps, for each variable
PROBE_LENGTH = 0.5  # of the step
# Probes shorten by at most e in n evaluations. When misses at a kink collapse the region, they go on
# seeing the function at the scale on which there is still progress to make.
PROBE_DECAY = 1.0
NOISE_MARGIN = 6.0  # a probe should rise this far above the noise,
LONGEST_NOISE_PROBE = 3.0  # as long as that takes no more than this many radii
# Longer probes measure a noisy slope better, until higher terms spoil them. Lengthened at random, by this
# spread in the logarithm, they show the fit where that begins.
NOISY_PROBE_SPREAD = 0.7
REGION_NOISE_MARGIN = 25.0  # the region grows until the function changes over it by this much more

FAILURE_SHRINK = 0.8  # gentle, since a failure may have struck at random
BLIND_GROWTH = 1.2  # for each failure while nothing has succeeded
# An edge is believed in while the running share of failed steps exceeds the limit. It takes two in a row
# to get there, so failures that strike at random rarely do.
FAILURE_MEMORY, EDGE_SHARE = 0.75, 0.3


@saved
@dataclass
class Pace:
    """Lengths are in the metric."""

    resize: float = 1.0  # waits for the next fit
    last_length: float = 1.0
    probe_floor: float = 1.0
    missed: bool = False
    probes: int = 0  # since the last step
    failure_share: float = 0.0

    @property
    def at_edge(self) -> bool:
        return self.failure_share > EDGE_SHARE

    def wants_probe(self, doubt: float, hidden_by_noise: bool, n: int) -> bool:
        limit = DOUBT_LIMIT_AFTER_MISS if self.missed else DOUBT_LIMIT
        return (doubt > limit or hidden_by_noise) and self.probes < max(1, PROBE_RUN * n)

    def probe_length(self, step_length: float, noise_radius: float) -> float:
        self.probe_floor = max(self.probe_floor, PROBE_LENGTH * min(1.0, max(step_length, self.last_length)))
        return max(self.probe_floor, min(noise_radius, LONGEST_NOISE_PROBE))

    def after_step(self, kept: float, length: float) -> None:
        self.missed, self.last_length = not kept >= MISSED, length
        if self.missed:
            self.resize = SHRINK * min(max(length, SHORTEST_MISS), 1)
        else:
            # The error of a quadratic model, relative to its promise, grows about as the length squared.
            growth = max(GROW if kept > GOOD else 1, 0.5 / math.sqrt(abs(1 - kept) + 1e-9))
            self.resize = min(max(SHORTEST_HIT, length * min(growth, LARGEST_GROWTH)), LARGEST_GROWTH)

    def note_failure(self, failed: bool, at_wall: bool, n: int) -> None:
        self.failure_share = FAILURE_MEMORY * self.failure_share + (1 - FAILURE_MEMORY) * failed
        if failed:
            # At a wall, about n failures are the price of learning how it is tilted.
            self.resize = FAILURE_SHRINK ** (1 / n) if at_wall else FAILURE_SHRINK

    def after_failed_probe(self, *, opening: bool, any_success: bool) -> None:
        if opening:
            self.resize *= FAILURE_SHRINK if any_success else BLIND_GROWTH
        else:
            self.probe_floor *= FAILURE_SHRINK

    def rise_above_noise(self, noise_radius: float) -> None:
        """A region over which the function changes by less than its noise can teach nothing."""
        self.resize = max(self.resize, min(noise_radius, GROW))

    def take_resize(self, evaluations: int, n: int, *, opening: bool) -> float:
        """The factor by which the region now changes. Probes keep their true length, but for their decay."""
        factor, self.resize = self.resize, 1.0
        if not opening:
            self.last_length /= factor
            self.probe_floor *= math.exp(-PROBE_DECAY * evaluations / n) / factor
        return factor
