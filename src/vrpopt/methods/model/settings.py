"""`ModelPursuit`: the settings of the default method."""

from __future__ import annotations

import numbers
from dataclasses import dataclass

import numpy as np

from vrpopt.core.blas_threads import one_blas_thread
from vrpopt.core.protocol import Method, Task
from vrpopt.methods.model.strategies.choices import BestChoice, ChoiceFront
from vrpopt.methods.model.strategies.front import FrontSearch
from vrpopt.methods.model.strategies.global_search import Portfolio
from vrpopt.methods.model.strategies.local import LocalSearch
from vrpopt.methods.model.strategies.restoration import RestoringSearch
from vrpopt.methods.model.strategies.subspace import SubspaceSearch


@dataclass(frozen=True, kw_only=True)
class ModelPursuit:
    """The default method. It fits the stored evaluations in a learned metric, and steps on that model.

    It adapts to noise, rounding and scale by itself, and takes constraints, stepped variables and choices.

    Attributes:
        window: The most evaluations in one fit; at least n + 2 are used. The time for an `ask` grows with
            its cube. By default 6n + 10 for one value and 4n + 10 for outputs, fewer for each variable where
            that exceeds 160, and twice as many under noise.
    """

    window: int | None = None

    def __post_init__(self) -> None:
        if self.window is None:
            return
        message = f"window must be a positive integer or None, not {self.window!r}"
        if isinstance(self.window, bool) or not isinstance(self.window, numbers.Integral):
            raise TypeError(message)
        if self.window < 1:
            raise ValueError(message)
        object.__setattr__(self, "window", int(self.window))  # a NumPy scalar could not go into a checkpoint

    def _start(self, task: Task, rng: np.random.Generator) -> Method:
        if task.choices:
            search = ChoiceFront if task.objectives > 1 else BestChoice
            return search(task, rng, lambda slice: self._start(slice, rng))
        if task.objectives > 1:
            with one_blas_thread():
                return FrontSearch(task, rng, self.window)
        if task.in_subspace:
            return SubspaceSearch(task, rng, self.window)
        if not task.is_global:
            return (RestoringSearch if task.equalities else LocalSearch)(task, rng, self.window)
        with one_blas_thread():
            return Portfolio(task, rng, self.window)
