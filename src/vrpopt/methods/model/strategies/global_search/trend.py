"""Follows the trend of a rugged function: wide samples, a smoothing fit, and a region that closes in."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.descent import Descent
from vrpopt.methods.model.kriging.value import ValueKriging
from vrpopt.methods.model.kriging.window import Samples
from vrpopt.methods.model.metric import Metric
from vrpopt.methods.model.numerics import length, middle, require_finite
from vrpopt.methods.model.strategies.global_search.basin import RESOLUTION
from vrpopt.methods.model.strategies.global_search.domain import Domain

FIRST_SPREAD = 0.28  # This is the standard deviation of a uniform sample, as a share of the range.
SPARE_POINTS = 3  # A fit needs n + 2 points, and one more to see a misfit.
MAX_WINDOW = 200  # A fit of more samples would take too long.
MAX_STEP = 0.7  # The fit holds well inside the samples, which lie at about 1 in the metric.
ELITE_SHARE = 1 / 3  # The mean is of this best share of a generation.
METRIC_RATE = 0.4  # A whole generation supports a larger update than one evaluation does.
# The region shrinks by the first factor around a centre that stays, and by the second after a full step.
SHRINK_AT_REST, SHRINK_ON_THE_MOVE = 0.7, 0.9
# A region that outruns its fit loses the funnel. So where the fit has predicted nothing, it shrinks at this
# share of that pace.
BLIND_PACE = 0.3
HOPE = 2.0  # Closing in gains at most so many times the difference between the samples' median and best.
START_SPACING = 1 / 3  # A descent starts whenever the region has shrunk by this factor, and at the end.


@saved
@dataclass
class Closing:
    """One pass from the whole box to a point. Its centre and metric are in the feasible set's coordinates."""

    domain: Domain
    centre: Array
    metric: Metric
    generation_size: int
    kriging: ValueKriging = field(default_factory=ValueKriging)
    rows: list[int] = field(default_factory=list)  # These are the latest samples that succeeded.
    forecast: tuple[Array, Array] | None = None  # The last fit's gradient and Hessian, at the centre.
    spread_at_start: float = 1.0  # This was the spread when the latest descent started.

    @property
    def spread(self) -> float:
        moves = self.domain.starts.feasible.basis @ self.metric.axes
        return float(self.domain.distances(0 * moves.T, moves.T).max())

    def advance(self, generation: list[int]) -> bool:
        """Moves and reshapes the region. Returns whether it is worth another generation."""
        domain, feasible = self.domain, self.domain.starts.feasible
        new = [row for row in generation if not domain.has_failed(row)]
        self.rows = (self.rows + new)[-MAX_WINDOW:]
        if len(self.rows) < domain.size + SPARE_POINTS or len(new) < 2:
            return True
        points = (domain.points[self.rows] - feasible.origin) @ feasible.basis
        values = np.array([domain.merit(levels) for levels in domain.levels[self.rows]])
        try:
            self._move(points, values, min(len(new), MAX_WINDOW))
        except np.linalg.LinAlgError:
            return False
        assert domain.best is not None
        latest, deficit = values[-len(new) :], values.min() - domain.merit(domain.levels[domain.best])
        return self.spread > RESOLUTION and deficit < HOPE * (middle(latest) - latest.min())

    def _move(self, points: Array, values: Array, new: int) -> None:
        """Toward the fit's minimum as far as the last fit proved right, and else to the mean of the best."""
        steps, level = (points - self.centre) @ self.metric.inverse.T, float(values.min())
        samples = Samples(points, np.arange(len(values)), len(values))
        window = samples.around(self.centre, np.array([level]), values[:, None], self.metric, MAX_WINDOW)
        if len(window.s) < self.domain.size + SPARE_POINTS:
            raise np.linalg.LinAlgError("too few samples are free of penalties")
        model = self.kriging.fit(window, values, level, len(values), learn=True)
        limits = self.domain.starts.feasible.limits(self.centre, self.metric.axes)
        trust = self._trust(points[-new:], values[-new:])
        s = trust * limits.step(model.gradient, model.hessian, MAX_STEP).s
        s += (1 - trust) * _elite_mean(steps[-new:], values[-new:])
        require_finite(s)

        inverse = self.metric.inverse
        self.forecast = (model.gradient + model.hessian @ s) @ inverse, inverse.T @ model.hessian @ inverse
        self.centre = self.centre + self.metric.axes @ s
        curvatures, directions = np.linalg.eigh(model.hessian)
        self.metric.bend(curvatures, directions.T, length(model.gradient), METRIC_RATE)
        factor = SHRINK_AT_REST + (SHRINK_ON_THE_MOVE - SHRINK_AT_REST) * (length(s) / MAX_STEP) ** 2
        factor **= BLIND_PACE + (1 - BLIND_PACE) * trust
        self.metric.resize(factor)
        self.kriging.resize(factor)

    def _trust(self, points: Array, values: Array) -> float:
        """The rank correlation between what the last fit said of these samples and their values."""
        if self.forecast is None:
            return 0.0
        moves, (gradient, hessian) = points - self.centre, self.forecast
        predicted = moves @ gradient + (moves @ hessian * moves).sum(axis=1) / 2
        correlation = np.corrcoef(predicted.argsort().argsort(), values.argsort().argsort())[0, 1]
        return float(max(correlation, 0.0))


@saved
@dataclass
class Trend:
    """One pass after another, each slower than the last. Descents start from its best samples."""

    domain: Domain
    closing: Closing
    passes: int = 1
    pending: dict[int, int] = field(default_factory=dict)  # Each id was asked in this generation.
    generation: int = 0
    asked: int = 0  # So many points of this generation have been.
    told: list[int] = field(default_factory=list)
    directions: list[Array] = field(default_factory=list)  # These are left for the next samples.
    current: int = 0  # So many of those rows are of this generation. The others came late.

    @classmethod
    def of(cls, domain: Domain) -> Trend:
        return cls(domain, _begin_pass(domain, 0))

    def propose(self, id: int) -> Array:
        starts, closing = self.domain.starts, self.closing
        s = self._draw() if self.asked else np.zeros(self.domain.size)
        self.asked, self.pending[id] = self.asked + 1, self.generation
        x = starts.feasible.embed(closing.centre + closing.metric.axes @ s)
        # A sample is mirrored at a bound, since clipping would pile samples up on it.
        return self.domain.place(2 * np.clip(x, starts.task.lower, starts.task.upper) - x)

    def _draw(self) -> Array:
        """A normal sample. Orthogonal directions, each taken both ways, show a gradient with fewer points."""
        rng, n = self.domain.starts.rng, self.domain.size
        if not self.directions:
            frame = np.linalg.qr(rng.standard_normal((n, n)))[0]
            self.directions = [*frame, *-frame]
        return math.sqrt(rng.chisquare(n) / n) * self.directions.pop()

    def observe(self, id: int, row: int) -> None:
        self.current += self.pending.pop(id) == self.generation
        self.told.append(row)

    def abandon(self, id: int) -> None:
        del self.pending[id]

    def take_start(self) -> Descent | None:
        domain, closing, told = self.domain, self.closing, self.told
        if self.current < closing.generation_size:
            return None
        self.generation, self.asked, self.told, self.current = self.generation + 1, 0, [], 0
        if closing.advance(told):
            if closing.spread > START_SPACING * closing.spread_at_start or not closing.rows:
                return None
            closing.spread_at_start = closing.spread
        else:
            self.closing, self.passes = _begin_pass(domain, self.passes), self.passes + 1
        return domain.descend_from(min(closing.rows, key=domain.rank), closing.metric)


def _begin_pass(domain: Domain, number: int) -> Closing:
    task, feasible, n = domain.starts.task, domain.starts.feasible, domain.size
    # Later passes begin at random in the middle half of the box, so that they can end elsewhere.
    place = domain.starts.rng.uniform(0.25, 0.75, task.n) if number else 0.5
    centre = feasible.nearest(feasible.reduce(task.lower + place * domain.widths))
    # Each pass doubles the generation, to average more ripples away.
    size = min((n + SPARE_POINTS) * 2**number, MAX_WINDOW)
    return Closing(domain, centre, domain.ball(FIRST_SPREAD * math.sqrt(n)), size)


def _elite_mean(steps: Array, values: Array) -> Array:
    """With the logarithmic weights of an evolution strategy."""
    best = values.argsort()[: math.ceil(ELITE_SHARE * len(values))]
    weights = np.log((len(best) + 0.5) / np.arange(1, len(best) + 1))
    return weights @ steps[best] / weights.sum()
