"""The stage that spends evaluations on a fit's posterior."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from vrpopt.core.blas_threads import one_blas_thread
from vrpopt.core.events import Sampled, Told, encode_array
from vrpopt.core.points import key_of, rows_of
from vrpopt.core.protocol import Array, Estimate
from vrpopt.core.state import saved
from vrpopt.methods.model.kriging.smooth import Kernel
from vrpopt.problem.definition import Problem
from vrpopt.record import Record
from vrpopt.stages.posterior.accuracy import Assessment, difference, surprises, tails
from vrpopt.stages.posterior.emulator import Emulator, spreads_of
from vrpopt.stages.posterior.evidence import Evidence
from vrpopt.stages.posterior.region import Region
from vrpopt.stages.posterior.sampler import Normal, walk
from vrpopt.stages.reserve import is_at_reserve
from vrpopt.stages.tolerance import unit_rise

# Shares of the intervals' widths. The stage ends with their ends right to the first, if the fit before had
# them right to the second, which is what counts as reliable.
GOOD_ENOUGH, RELIABLE = 0.015, 0.05
_BATCH_SHARE = 1 / 6  # The models are fitted again when the evaluations have grown by this share.
_WALKERS, _WALKERS_EACH = 500, 12  # The larger of these, in all and for each variable, resolves the tails.
# After each fit the walkers make walks of so many sweeps, until their tails move by less than this share.
_MOST_WALKS, _SWEEPS, _SETTLED = 8, 8, 0.1
_EXACT = 1e-7  # An estimated level that pins the fit to this share of its size is the search's own error.
_STALE = 2.0  # So much lower a deviance is no longer a better point in the same minimum.
_WEIGHTLESS = 30.0  # A minimum whose deviance is higher by this has no weight that its width could make up.
# Once it has had so many evaluations for each variable, doubling them must cut the error to this share.
_PATIENCE, _PROGRESS = 40, 0.7


@saved
@dataclass
class PosteriorStage:
    """It counts the evaluations itself, since the record can be ahead of those that it has been shown."""

    problem: Problem
    record: Record
    rng: np.random.Generator
    fit: int  # the index of the evaluation that was best at the beginning
    first: int  # the number of evaluations at the beginning
    seen: int
    kernel: Kernel
    walkers: Array
    modes: list[Normal]
    checks: list[Array] = field(default_factory=list)
    errors: list[tuple[int, float]] = field(default_factory=list)  # each fit's evaluations and interval error
    pending: dict[int | None, Array] = field(default_factory=dict)
    plan: list[Array] = field(default_factory=list)
    outcome: str = "unfinished"

    @classmethod
    def begin(
        cls, problem: Problem, record: Record, estimate: Estimate, rng: np.random.Generator
    ) -> PosteriorStage:
        assert record.best is not None
        region, count = Region(problem, np.frombuffer(record.best_told.key)), len(record.told)
        with one_blas_thread():
            evidence = Evidence(problem, region, record.told, record.best)
            spread = np.sqrt(np.square(evidence.coordinates).mean(axis=0))
            kernel = Kernel.around(
                origin := np.zeros(region.dimension), np.where(spread > 0, spread, 1), region.zeros
            )
            emulator = Emulator(problem, region, evidence, kernel).refitted(origin, kernel.spread)
            emulator = emulator.refitted(origin, spreads_of(emulator.linearized(origin)))
            modes = [emulator.linearized(centre) for centre in _minima(emulator, estimate)]
            moves = rng.standard_normal((max(_WALKERS, _WALKERS_EACH * len(origin)), len(origin)))
            starts = [modes[i % len(modes)] for i in range(len(moves))]
            walkers = np.array([mean + root @ move for (mean, root), move in zip(starts, moves, strict=True)])
            walkers = np.clip(walkers, region.lower, region.upper)
            stage = cls(problem, record, rng, record.best, count, count, emulator.kernel, walkers, modes)
            stage._assess(emulator)
        return stage

    @property
    def finished(self) -> bool:
        return self.outcome != "unfinished" or not self.record.sampling

    waiting = False

    @property
    def finding(self) -> Sampled:
        kernel, count = self.kernel, len(self.checks)
        parts = {
            "walkers": self.walkers,
            "kernel": np.array([kernel.centre, kernel.spread, kernel.lengths, kernel.bends]),
        }
        parts["modes"] = np.array([np.vstack(mode) for mode in self.modes])
        arrays = {name: encode_array(part) for name, part in parts.items()}
        errors = [[count, error] for count, error in self.errors]
        return Sampled(self.outcome, self.fit, self.seen, count, errors, kernel.noise, arrays)

    def propose(self, id: int) -> bytes | None:
        if self.finished:
            return None
        region = self._region
        with one_blas_thread():
            if not self.plan:
                self._walk(assessment := self._assessment(self._emulator()))
                self._make_plan(assessment)
        self.pending[id] = self.plan.pop(0)
        key = key_of(region.points(self.pending[id][None])[0])
        if key not in self.record.used:
            return key
        del self.pending[id]
        self.outcome = "collapsed"  # The walkers have come within rounding of a point that is known.
        return None

    def observe(self, id: int | None, told: Told | None) -> bool:
        self.pending.pop(id, None)
        if told is None or self.finished:
            return False
        self.seen, known = self.seen + 1, self.errors[-1][0]
        if self._is_spent or self.seen - known >= self._batch:
            with one_blas_thread():
                emulator = self._emulator()
                self.checks += surprises(emulator, known, self.first)
                self._assess(emulator.refitted(self.walkers.mean(axis=0), self._spread))
        return False

    @property
    def _is_spent(self) -> bool:
        return self.seen >= (self.record.limits.max_evals or math.inf)

    @property
    def _batch(self) -> int:
        return max(2, round(_BATCH_SHARE * self.errors[-1][0]))

    @property
    def _spread(self) -> Array:
        spread = self.walkers.std(axis=0)
        return np.where(spread > 0, spread, self.kernel.spread)

    @property
    def _region(self) -> Region:
        return Region(self.problem, np.frombuffer(self.record.told[self.fit].key))

    def _emulator(self) -> Emulator:
        evidence = Evidence(self.problem, region := self._region, self.record.told[: self.seen], self.fit)
        return Emulator(self.problem, region, evidence, self.kernel)

    def _assessment(self, emulator: Emulator) -> Assessment:
        """The models count as no better than they claim, and as worse if their latest predictions were."""
        evidence, latest = emulator.evidence, self.checks[-least_checks(self.walkers.shape[1]) :]
        ratios = np.ones(1 + evidence.columns.shape[1] - evidence.residuals.stop)
        return Assessment(emulator, np.maximum(ratios, np.mean(latest, axis=0)) if latest else ratios)

    def _walk(self, assessment: Assessment) -> None:
        for turn in range(_MOST_WALKS):
            before = self.walkers
            self.walkers = walk(assessment.log_reach, before, self.modes, _SWEEPS, self.rng)
            if turn and difference(tails(before), tails(self.walkers)) < _SETTLED:
                break

    def _assess(self, emulator: Emulator) -> None:
        self.kernel, n = emulator.kernel, emulator.region.dimension
        self._walk(assessment := self._assessment(emulator))
        self.errors.append((self.seen, error := assessment.interval_error(self.walkers, self.rng)))
        is_narrow = (self.walkers.std(axis=0) < _EXACT * emulator.region.sizes).all()
        is_exact = is_narrow and self.problem.likelihood and not self.problem.likelihood.is_known
        is_steady = len(self.errors) > 1 and self.errors[-2][1] <= RELIABLE
        earlier = [each for count, each in self.errors if 2 * count <= self.seen + self.first]
        if error <= GOOD_ENOUGH and is_steady and len(self.checks) >= least_checks(n):
            self.outcome = "accurate"
        elif is_exact:
            self.outcome = "collapsed"
        elif self._is_spent:
            self.outcome = "spent"
        elif self.seen - self.first >= _PATIENCE * n and error > _PROGRESS * np.median(earlier[-3:]):
            self.outcome = "stalled"
        else:
            self._make_plan(assessment)

    def _make_plan(self, assessment: Assessment) -> None:
        pending = np.reshape(list(self.pending.values()), (-1, self.walkers.shape[1]))
        self.plan = list(assessment.best_points(self.walkers, self._batch + len(pending), pending))


def least_checks(n: int) -> int:
    """So many predictions must have been checked before the models are believed."""
    return n + 2


def _minima(emulator: Emulator, estimate: Estimate) -> Array:
    """The best fit, and the other minima that can have weight."""
    space, region = emulator.problem.space, emulator.region
    found = region.coordinates(rows_of([key_of(space.unscaled(m.point)) for m in estimate.minima], space.n))
    found = np.vstack([np.zeros(region.dimension), found[np.isfinite(found).all(axis=1) & found.any(axis=1)]])
    levels = emulator.log_prior(found) - emulator.evidence.deviance(emulator.kriging.predict(found)) / 2
    return found[levels >= levels[0] - _WEIGHTLESS / 2]


def is_sampling_due(problem: Problem, record: Record) -> bool:
    """Only more budget, or a much better fit, calls for another round."""
    if not (record.limits.posterior and record.feasible) or record.sampling or record.measuring:
        return False
    if record.flat or record.best_told.outputs is None or record.successes <= len(problem.space.free):
        return False
    if not (record.verdict or record.at_target or is_at_reserve(problem, record)):
        return False
    if (sampled := record.sampled) is None:
        return True
    return record.budget_left > 0 and (
        sampled.outcome == "spent" or is_stale(problem, sampled, record.told, record.best or 0)
    )


def is_stale(problem: Problem, sampled: Sampled, told: Sequence[Told], best: int) -> bool:
    """Whether a later fit is so much better, or so different, that the models may know nothing of it."""
    if best < sampled.nfev or problem.likelihood is None:
        return False
    stepped = problem.space.free[list(problem.space.grids)]
    if (np.frombuffer(told[best].key) != np.frombuffer(told[sampled.fit].key))[stepped].any():
        return True
    ranked = (
        each for each in told[: sampled.nfev] if not each.failed and max(each.constraints, default=0) <= 0
    )
    lowest = min([told[sampled.fit].fun, *(each.fun for each in ranked)])
    return lowest - told[best].fun > _STALE * unit_rise(problem, told[best])
