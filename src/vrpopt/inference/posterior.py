"""The posterior of a fit, as the user reads it."""

from __future__ import annotations

import math
import os
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from vrpopt.core.blas_threads import one_blas_thread
from vrpopt.core.protocol import Array
from vrpopt.history import History
from vrpopt.inference.draws import ModelDraws
from vrpopt.inference.ensemble import EnsembleDraws
from vrpopt.problem.arguments import as_probability
from vrpopt.text.cells import write_rows
from vrpopt.text.layout import Table, shortened, wrap
from vrpopt.text.markup import Html, tag

_CHAINS = 4  # ArviZ compares so many parts of the draws.
_BLOCK = 500  # The intervals of so many outputs are worked out at a time, to bound the memory.


class Draws(Protocol):
    """Where a posterior's numbers come from."""

    @property
    def samples(self) -> Array: ...

    def outputs(self, draws: slice, columns: slice) -> Array:
        """Some of the flat outputs, as they are told, for some of the draws."""

    @property
    def verdict(self) -> tuple[bool, str]:
        """Whether they are reliable, and the message."""


class Posterior:
    """What the data and the prior leave open, as draws. It prints as a table of 95% intervals.

    The draws are made on the models of the outputs when they are first used, and cost no evaluation.
    """

    def __init__(self, history: History, draws: Draws) -> None:
        self._history, self._space, self._draws = history, history._space, draws

    def __reduce__(self) -> tuple[Any, ...]:
        return posterior_of, (self._history,)

    @cached_property
    def samples(self) -> Array:
        """A row for each draw; for named variables the columns follow the history's `names`."""
        with one_blas_thread():
            return self._draws.samples

    @cached_property
    def outputs(self) -> Array:
        """The predicted outputs of each draw, along the first axis. Forecasts are among them."""
        return self._outputs(slice(None), slice(None)).reshape(-1, *self._shape)

    @cached_property
    def _verdict(self) -> tuple[bool, str]:
        with one_blas_thread():
            return self._draws.verdict

    @property
    def reliable(self) -> bool:
        """Whether fresh evaluations have shown the intervals' ends to be right to 5% of their widths."""
        return self._verdict[0]

    @property
    def message(self) -> str:
        """How accurate the intervals are, what speaks against them, and what more evaluations would buy."""
        return self._verdict[1]

    def interval(self, probability: float = 0.95) -> Any:
        """The `(lower, upper)` ends for each variable, in the form of `result.x`, with equal tails."""
        ends, names = self._ends(probability), self._space.names
        return ends if names is None else dict(zip(names, map(tuple, ends.tolist()), strict=True))

    def _ends(self, probability: float) -> Array:
        """A choice is no number, and has NaN."""
        ends = _ends(self.samples, probability)
        ends[list(self._space.catalogues)] = math.nan
        return ends

    def output_interval(self, probability: float = 0.95) -> Array:
        """The same for each output, along a last axis. It leaves out the scatter of a new reading."""
        blocks = (slice(start, start + _BLOCK) for start in range(0, math.prod(self._shape), _BLOCK))
        ends = [_ends(self._outputs(slice(None), block), probability) for block in blocks]
        return np.concatenate(ends).reshape(*self._shape, 2)

    def chains(self) -> dict[str, Array]:
        """Each variable's draws as four chains, in the form that ArviZ takes."""
        rows = self.samples[: len(self.samples) // _CHAINS * _CHAINS].T.reshape(self._space.n, _CHAINS, -1)
        return {self._space.label(i): rows[i] for i in self._sampled}

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a row for each draw, with its variables and its forecasts."""
        likelihood, count = self._history._problem.likelihood, math.prod(self._shape)
        assert likelihood is not None
        places = np.flatnonzero(~likelihood.is_fitted(count)[: likelihood.size(count)]).tolist()
        columns = self._outputs(slice(None), slice(min(places, default=0), max(places, default=-1) + 1))
        self._write(path, {f"outputs[{i}]": columns[:, i - places[0]] for i in places})

    def _write(self, path: str | os.PathLike[str], forecasts: dict[str, Array]) -> None:
        space = self._space
        rows = (
            [space.show(i, cell, 0) if i in space.catalogues else cell for i, cell in enumerate(row.tolist())]
            for row in np.column_stack([self.samples, *forecasts.values()])
        )
        write_rows(path, [*map(space.label, range(space.n)), *forecasts], rows)

    @property
    def _sampled(self) -> list[int]:
        return np.delete(self._space.free, list(self._space.grids)).tolist()

    @property
    def _shape(self) -> tuple[int, ...]:
        return self._history._output_shape or ()

    def _outputs(self, draws: slice, columns: slice) -> Array:
        with one_blas_thread():
            return self._draws.outputs(draws, columns)

    def __repr__(self) -> str:
        return f"{self._table().text()}\n{wrap(self.message)}"

    def _repr_html_(self) -> Html:
        return tag("div", self._table().html(), tag("p", self.message))

    def _table(self) -> Table:
        numbers = np.c_[np.median(self.samples, axis=0), self._ends(0.95)]
        rows = [[self._space.label(i), *format_interval(*numbers[i])] for i in self._sampled]
        return Table(["variable", "median", "2.5%", "97.5%"], shortened(rows), numeric=(1, 2, 3))


def posterior_of(history: History) -> Posterior | None:
    if history._sampled is None or history._problem.likelihood is None:
        return None
    if (members := history._sampled.arrays.get("members")) is not None:
        return Posterior(history, EnsembleDraws(history, history._sampled)) if members[1:] else None
    return Posterior(history, ModelDraws(history, history._sampled))


def format_interval(*numbers: float) -> list[str]:
    """With the digits that tell them apart, and two more."""
    if any(map(math.isnan, numbers)):
        return [""] * len(numbers)
    size, width = max(map(abs, numbers)), max(numbers) - min(numbers)
    digits = 3 + int(min(math.log10(size / width), 12)) if 0 < width < size < math.inf else 3
    return [f"{float(f'{number:.{digits}g}'):.{max(digits, 6)}g}" for number in numbers]


def _ends(draws: Array, probability: float) -> Array:
    tail = (1 - as_probability("probability", probability)) / 2
    # These quantiles hold the stated probability on average, even among the few draws of an ensemble.
    return np.asarray(np.quantile(draws, [tail, 1 - tail], axis=0, method="weibull").T)
