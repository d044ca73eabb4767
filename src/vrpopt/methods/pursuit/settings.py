"""`RandomPursuit`: the choice among the paper's methods."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from functools import partial
from typing import Literal, get_args

import numpy as np

from vrpopt.core.blas_threads import one_blas_thread
from vrpopt.core.protocol import Method, Task
from vrpopt.methods.pursuit.estimators import (
    CorrectedUpdate,
    FixedMetric,
    ProjectedUpdate,
    ReplayedUpdate,
    ReplaySchedule,
    TwoStageUpdate,
)
from vrpopt.methods.pursuit.face import Face
from vrpopt.methods.pursuit.iteration import Pursuit, SingleThreadPursuit
from vrpopt.methods.pursuit.line_searches import AdaptiveStep, Bracket, Parabola

Hessian = Literal["fixed", "plain", "projected", "corr", "store"]
LineSearch = Literal["es", "exact", "bracket"]
Preset = Literal["default", "paper"]

# The store keeps this many times n² measurements, of which n² / 2 determine a quadratic. More speed up
# quadratics, but are out of date where the Hessian changes.
_CAPACITY_FACTOR = 1.25

# The store takes at most 128 MiB, so that 1000 variables fit in 1 GB even while the state is being saved.
_MAX_STORED_NUMBERS = 2**24

# So many stored updates are replayed for each probe, which keeps an iteration at O(n²).
_REPLAYS_PER_PROBE = 8

# What each preset gives to the settings that do not depend on n. The paper's are those for quadratics, in
# the supplement's "V-RP schemes". Its replays take O(n³) for each iteration.
_PRESETS: dict[str, dict[str, object]] = {
    "default": {"difference_step": None, "rescale": True, "passes": 1},
    "paper": {"difference_step": 1.0, "rescale": False, "passes": 10},
}

# With fewer variables BLAS starts no threads for these methods, and a limit would cost more than their work.
_SMALLEST_THREADED_SIZE = 48


@dataclass(frozen=True, kw_only=True)
class RandomPursuit:
    """The methods of Stich, Müller and Gärtner, "Variable Metric Random Pursuit".

    Any Hessian estimator goes with any line search. The first metric is the optimizer's `hess` or `cov`.

    Attributes:
        hessian: How the metric is learned. `"fixed"` keeps the first one. `"plain"` estimates the Hessian
            at the start and then keeps it. The others update it in every iteration, and differ in how it
            stays positive definite: `"projected"` by projection, `"corr"` by one more measurement, and
            `"store"` like `"corr"`, while it also replays earlier measurements.
        line_search: `"es"` tries one point and adapts the step. `"exact"` goes to the vertex of a parabola.
            `"bracket"` encloses the minimum and narrows in on it.
        preset: The defaults of the settings below. `"paper"` gives those of the paper's experiments on
            quadratics: `difference_step=1`, `rescale=False`, and ten passes through a store of n² in every
            n-th iteration from the n²-th on. A setting that is given wins over the preset.
        accuracy: The share of the possible decrease on a line that `"bracket"` makes sure of.
        difference_step: The spacing ε of curvature probes, in units of the optimizer's `step`. By default
            it follows the length of the steps and the precision of the function.
        rescale: Whether the first metric is scaled to match the first curvature measured. By default it is.
        updates: The number of probes in the first stage of `"plain"`. By default, until the estimate fits.
        capacity: The number of measurements that `"store"` keeps. By default 1.25 n², up to 128 MiB.
        passes: How often a replay goes through the store. By default once.
        replay_after: The iteration of the first replay.
        replay_every: The number of iterations between replays.
    """

    hessian: Hessian = "store"
    line_search: LineSearch = "es"
    preset: Preset = "default"
    accuracy: float = 0.9
    difference_step: float | None = None
    rescale: bool | None = None
    updates: int | None = None
    capacity: int | None = None
    passes: int | None = None
    replay_after: int | None = None
    replay_every: int | None = None

    def __post_init__(self) -> None:
        for name, kind in (("hessian", Hessian), ("line_search", LineSearch), ("preset", Preset)):
            choices = get_args(kind)
            if not isinstance(value := getattr(self, name), str) or value not in choices:
                raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
        for name, default in _PRESETS[self.preset].items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, default)
        if not isinstance(self.rescale, bool):
            raise TypeError(f"rescale must be True or False, not {self.rescale!r}")
        self._check("accuracy", float, 1, "a number between 0 and 1")
        self._check("passes", int, math.inf, "a positive integer")
        if self.difference_step is not None:
            self._check("difference_step", float, math.inf, "a positive number or None")
        for name in ("updates", "capacity", "replay_after", "replay_every"):
            if getattr(self, name) is not None:
                self._check(name, int, math.inf, "a positive integer or None")

    def _check(self, name: str, kind: type, limit: float, expected: str) -> None:
        value = getattr(self, name)
        message = f"{name} must be {expected}, not {value!r}"
        if isinstance(value, bool) or not isinstance(
            value, numbers.Integral if kind is int else numbers.Real
        ):
            raise TypeError(message)
        if not 0 < float(value) < limit:
            raise ValueError(message)
        object.__setattr__(self, name, kind(value))  # a NumPy scalar could not go into a checkpoint

    def _start(self, task: Task, rng: np.random.Generator) -> Method:
        if task.equalities or task.linear is not None:
            raise ValueError('RandomPursuit takes bounds but no other constraints: use method="model"')
        if task.is_global:
            raise ValueError('RandomPursuit is a local search: use method="model" with search="global"')
        if task.grids:
            raise ValueError(
                'RandomPursuit takes no integer or stepped variables, or choices: use method="model"'
            )
        line_search = {"es": AdaptiveStep(), "exact": Parabola(), "bracket": Bracket(self.accuracy)}
        with one_blas_thread():
            run = SingleThreadPursuit if task.n >= _SMALLEST_THREADED_SIZE else Pursuit
            estimator = partial(self._estimator, rng)
            return run(task, rng, estimator, line_search[self.line_search], self.difference_step)

    def _estimator(self, rng: np.random.Generator, face: Face) -> FixedMetric:
        if self.hessian == "fixed":
            return FixedMetric(face, calibrated=False)
        if self.hessian == "plain":
            return TwoStageUpdate(face, not self.rescale, self.updates)
        if self.hessian == "store":
            return ReplayedUpdate(face, not self.rescale, self._schedule(face.n), rng)
        return (ProjectedUpdate if self.hessian == "projected" else CorrectedUpdate)(face, not self.rescale)

    def _schedule(self, n: int) -> ReplaySchedule:
        assert self.passes is not None
        if self.preset == "paper":
            square = n * n
            return ReplaySchedule(
                self.capacity or square, self.passes, self.replay_after or square, self.replay_every or n
            )
        capacity = self.capacity or min(math.ceil(_CAPACITY_FACTOR * n * n), _MAX_STORED_NUMBERS // n)
        every = self.replay_every or math.ceil(self.passes * capacity / _REPLAYS_PER_PROBE)
        return ReplaySchedule(capacity, self.passes, self.replay_after or every, every)
