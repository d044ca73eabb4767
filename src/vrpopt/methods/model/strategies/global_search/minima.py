"""The distinct basins that descents have found, and the test that tells two of them apart."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from vrpopt.core.noise import VISIBLE
from vrpopt.core.protocol import Array, LocalMinimum
from vrpopt.core.state import saved
from vrpopt.methods.model.strategies.global_search.basin import Basin, Progress
from vrpopt.methods.model.strategies.global_search.domain import Domain

MAX_BASINS = 100  # The worst are forgotten, which keeps the time for a tell flat.
MAX_RESUMABLE = 10  # Only the best keep their descents, which are large.
BARRIER_PLACE = 0.382  # A barrier lies nearer the worse minimum. This share is no fraction of a period.


@saved
@dataclass
class KnownMinima:
    """Noise or a flat floor lets descents end apart in one basin. So before a minimum is listed, a point on
    the way to the nearest better one is evaluated, and must be higher than both: the hill-valley test."""

    domain: Domain
    basins: list[Basin] = field(default_factory=list)  # The best comes first.
    pending: dict[int, tuple[Basin, Basin]] = field(default_factory=dict)  # Each test has these two ends.

    def absorb(self, basin: Basin) -> bool:
        """Counts a descent as an arrival at a better minimum, if that is where it is going."""
        better = [other for other in self._destinations(basin) if other.rank <= basin.rank]
        if better:
            self._merge(basin, into=better[0])
        return bool(better)

    def record(self, basin: Basin) -> None:
        """Adds a basin, or moves it to its new place."""
        if basin.row is None:
            return
        for other in self._destinations(basin):
            basin = self._merge(other, into=basin)
        others, rank = [other for other in self.basins if other is not basin], basin.rank
        place = next((i for i, other in enumerate(others) if rank < other.rank), len(others))
        for other, distance in zip(others[place:], self._distances(basin, others[place:]), strict=True):
            if distance < other.clearance:  # The new neighbour is on this side of the barrier.
                other.clearance = math.inf
        for other in self.basins:
            if other.barrier <= self._ceiling(other):  # The noise has proved larger since the test.
                other.clearance = other.barrier = math.inf
        basins = [*others[:place], basin, *others[place:]]
        for other in basins[MAX_RESUMABLE:]:
            other.descent = other.doubted = None
        self.basins = basins[:MAX_BASINS]

    def unfinished(self) -> list[Basin]:
        """The best, then those that are not yet located, and then the rest."""
        going = [basin for basin in self.basins[:MAX_RESUMABLE] if basin.descent and not basin.ended]
        return sorted(
            going, key=lambda basin: basin is not self.basins[0] and basin.progress is not Progress.OPEN
        )

    def untested(self) -> Basin | None:
        """The best minimum that is located and still needs its test."""
        testing = [worse for worse, _ in self.pending.values()]
        due = (
            each
            for each in self.basins[1:]
            if each.clearance == math.inf and each.progress is not Progress.OPEN
        )
        return next((basin for basin in due if basin not in testing), None)

    def propose(self, id: int) -> Array:
        worse = self.untested()
        assert worse is not None
        better = self.basins[self._distances(worse, self.basins[: self.basins.index(worse)]).argmin()]
        self.pending[id] = worse, better
        return self.domain.place(worse.point + BARRIER_PLACE * (better.point - worse.point))

    def observe(self, id: int, row: int) -> None:
        """A point that fails, or breaks a constraint, parts the two like a barrier."""
        worse, better = self.pending.pop(id)
        if worse not in self.basins or better not in self.basins or worse.rank < better.rank:
            return
        violation, value = self.domain.rank(row)
        is_between = not any((self.domain.points[row] == end.point).all() for end in (worse, better))
        if is_between and (violation, value) <= (worse.rank[0], self._ceiling(worse)):
            self._merge(worse, into=better)
        else:
            worse.clearance = BARRIER_PLACE * float(self._distances(worse, [better])[0])
            worse.barrier = value if is_between and violation == worse.rank[0] else math.inf

    def abandon(self, id: int) -> None:
        del self.pending[id]

    def listed(self) -> tuple[LocalMinimum, ...]:
        return tuple(
            LocalMinimum(
                basin.point.copy(), basin.rank[1], basin.arrivals, basin.progress is Progress.CONVERGED
            )
            for index, basin in enumerate(self.basins)
            if basin.progress is not Progress.OPEN
            and (not index or basin.clearance < math.inf)
            and not basin.rank[0]
        )

    def _ceiling(self, basin: Basin) -> float:
        """The highest value that noise explains on a basin's floor. Its best value is luck too.

        One fit can show half of the true noise, so this goes by the largest of three estimates.
        """
        noise = max(self.domain.noise, basin.noise, self.basins[0].noise)
        return basin.rank[1] + 2 * VISIBLE * noise

    def _distances(self, basin: Basin, others: list[Basin]) -> Array:
        return self.domain.distances(basin.point, self._points(others))

    def _points(self, basins: list[Basin]) -> Array:
        return self.domain.points[np.array([basin.row for basin in basins], dtype=np.intp)]

    def _destinations(self, basin: Basin) -> list[Basin]:
        others = [other for other in self.basins if other is not basin]
        if basin.row is None or not others:
            return []
        return [others[index] for index in np.flatnonzero(basin.leads_to(self._points(others))).tolist()]

    def _merge(self, basin: Basin, into: Basin) -> Basin:
        """Where `into` is better only by luck, the descent that has got further is kept."""
        kept, dropped = into, basin
        is_luck = basin.rank <= (into.rank[0], into.rank[1] + 2 * VISIBLE * into.noise)
        if is_luck and (basin.progress, basin.age) > (into.progress, into.age) and basin.descent:
            kept, dropped = basin, into
            basin.row, basin.clearance, basin.barrier = into.row, into.clearance, into.barrier
        kept.arrivals, kept.noise = kept.arrivals + dropped.arrivals, max(kept.noise, dropped.noise)
        dropped.descent = dropped.doubted = None
        self.basins = [kept if other is into else other for other in self.basins if other is not basin]
        return kept
