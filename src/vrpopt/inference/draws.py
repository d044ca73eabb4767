"""Draws from a posterior's models, and what there is to say about them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from vrpopt.core.events import Sampled, decode_array
from vrpopt.core.protocol import Array
from vrpopt.history import History
from vrpopt.methods.model.kriging.smooth import Kernel
from vrpopt.stages.posterior.accuracy import TAIL, difference, tails
from vrpopt.stages.posterior.emulator import Emulator
from vrpopt.stages.posterior.evidence import Evidence
from vrpopt.stages.posterior.region import Region
from vrpopt.stages.posterior.sampler import walk
from vrpopt.stages.posterior.stage import GOOD_ENOUGH, RELIABLE, is_stale, least_checks
from vrpopt.text.layout import counted, listing, roughly

# The walkers cool for so many walks, and are then noted after each of so many. That pins an end to about 1%.
_WALKERS, _COOLING, _NOTED, _SWEEPS = 1000, 4, 20, 5
_UNSETTLED = 0.15  # If the earlier and later draws differ by this share of a width, the walkers are not done.


class ModelDraws:
    def __init__(self, history: History, sampled: Sampled) -> None:
        self._history, self._sampled = history, sampled

    @cached_property
    def _emulator(self) -> Emulator:
        history, sampled = self._history, self._sampled
        region = Region(history._problem, history.x[sampled.fit])
        evidence = Evidence(history._problem, region, history._entries()[: sampled.nfev], sampled.fit)
        centre, spread, lengths, bends = decode_array(sampled.arrays["kernel"])
        kernel = Kernel(centre, spread, region.zeros, lengths, bends, sampled.noise)
        return Emulator(history._problem, region, evidence, kernel)

    @cached_property
    def _walks(self) -> Array:
        """The coordinates of each walker after each walk."""
        arrays, rng = self._sampled.arrays, np.random.default_rng(self._sampled.nfev)
        walks = [np.resize(walkers := decode_array(arrays["walkers"]), (_WALKERS, walkers.shape[1]))]
        modes = [(mode[0], mode[1:]) for mode in decode_array(arrays["modes"])]
        for _ in range(_COOLING + _NOTED):
            walks.append(walk(self._emulator.log_density, walks[-1], modes, _SWEEPS, rng))
        return np.stack(walks[-_NOTED:], axis=1)

    @property
    def _coordinates(self) -> Array:
        return self._walks.reshape(-1, self._walks.shape[2])

    @property
    def samples(self) -> Array:
        return self._emulator.region.points(self._coordinates)

    @cached_property
    def _told(self) -> Array:
        return self._emulator.evidence.outputs()

    def outputs(self, draws: slice, columns: slice) -> Array:
        return self._emulator.kriging_of(self._told[:, columns]).predict(self._coordinates[draws])

    @property
    def verdict(self) -> tuple[bool, str]:
        doubts = list(self._doubts())
        if doubts:
            return False, " ".join(doubts)
        return self._error <= RELIABLE, " ".join([self._accuracy(), *self._remarks()])

    @cached_property
    def _error(self) -> float:
        """The models' error, and that of a finite number of draws."""
        first, second = map(self._ends, np.split(self._walks, 2))
        return math.hypot(self._model_error, difference(first, second) / 2)

    @property
    def _model_error(self) -> float:
        """Each estimate is rough, so one that has just fallen is believed only half way."""
        latest = [error for _, error in self._sampled.errors[-2:]]
        return latest[-1] if self._sampled.outcome == "accurate" else math.sqrt(latest[-1] * max(latest))

    def _ends(self, walks: Array) -> Array:
        return tails(self._emulator.region.points(walks.reshape(-1, walks.shape[2])))

    def _accuracy(self) -> str:
        sampled, error = self._sampled, self._model_error
        found = (
            f"By how the models predicted {counted(sampled.checks, 'evaluation')}, the ends of the 95% "
            f"intervals {'are right to' if self._error <= RELIABLE else 'may be off by'} about "
            f"{roughly(max(100 * self._error, 1))}% of their widths."
        )
        if error <= GOOD_ENOUGH:
            return f"{found} More evaluations would buy little."
        counts, errors = np.transpose(sampled.errors[len(sampled.errors) // 3 :])
        rate = np.polyfit(np.log(counts), np.log(errors), 1)[0] if len(counts) > 2 else -math.inf
        if sampled.outcome == "stalled" or (rate > -1 and sampled.outcome == "spent"):
            return f"{found} The latest evaluations have helped little: look for noise, kinks or jumps."
        # No error is trusted to fall faster than the fourth power of the count.
        more = sampled.nfev * ((error / GOOD_ENOUGH) ** (-1 / np.clip(rate, -4, -1)) - 1)
        return f"{found} About {roughly(max(more, 2))} more would bring that to {100 * GOOD_ENOUGH:g}%."

    def _doubts(self) -> Iterator[str]:
        """What makes the estimate of the error meaningless."""
        history, sampled, emulator = self._history, self._sampled, self._emulator
        space, region = history._space, emulator.region
        if sampled.outcome == "collapsed" or not np.isfinite(emulator.log_density(self._walks[:, -1])).all():
            yield "The models leave no room around the fit. If the data are exact, give their sigma."
            return
        if (lacking := least_checks(region.dimension) - sampled.checks) > 0:
            yield (
                "The models have not been checked enough, so these intervals can be far off. That takes at "
                f"least {counted(lacking, 'more evaluation')}."
            )
        if loose := region.unbounded(self._coordinates, TAIL):
            subject = listing([space.label(i) for i in loose])
            yield f"The data set no limit to {subject}: give bounds or a prior."
        if difference(*map(self._ends, np.split(self._walks, 2, axis=1))) > _UNSETTLED:
            yield "The draws have not settled, since the posterior is very thin or has far parts."
        assert history._problem.likelihood is not None
        if names := history._problem.likelihood.unlevelled(self._told.shape[1]):
            subject = listing([name or "the fit" for name in names])
            yield f"There are too few residuals to show their scatter in {subject}. Give a sigma."
        if is_stale(history._problem, sampled, history._entries(), history.best or 0):
            yield "A far better fit has turned up since. Raise max_evals to take it in."

    def _remarks(self) -> Iterator[str]:
        space, walkers = self._history._space, decode_array(self._sampled.arrays["walkers"])
        if (self._emulator.margins(walkers) < 0).any():
            yield "They leave out where evaluations fail."
        if held := [space.label(space.free[j]) for j in space.grids]:
            yield f"They are for the best {'values' if held[1:] else 'value'} of {listing(held)}."
