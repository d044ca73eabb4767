"""The evaluations of a run, as the user reads them."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from vrpopt.core.events import Event, Measuring, Sampled, Told, encode
from vrpopt.core.points import Point, rows_of
from vrpopt.core.protocol import Array
from vrpopt.methods import rebuild_method
from vrpopt.problem.definition import Problem
from vrpopt.record import Record
from vrpopt.run.checkpoint.journal import Contents
from vrpopt.run.pickles import upgrade_history

NUMBER_NAME = "evaluation"  # what a study calls an evaluation's number


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One entry of a `History`.

    Attributes:
        x: Where the function was evaluated: an array, or a dict for named variables.
        fun: The value as it was told, with NaN for None. With `combine`, the combined value. With several
            objectives, an array of them.
        constraints: The values of the evaluated constraints.
        failed: Whether the value or a constraint was NaN, infinite or None.
        notes: What was told as `notes`. `minimize` puts the cause of a failure under `"error"`.
        id: The point's number in the order of asking, from 0; None if it was never asked.
        time: When it was told, in seconds since 1970 like `time.time()`.
        outputs: With `combine`, the outputs as they were told, in an array that cannot be changed.
    """

    x: Point
    fun: Any
    constraints: Array
    failed: bool
    notes: dict[str, Any]
    id: int | None
    time: float
    outputs: Array | None = None


class History(Sequence[Evaluation]):
    """The evaluations up to one moment, in the order they were told and in the user's units.

    It is a sequence of `Evaluation`, and has the same data as columns.

    Attributes:
        names: The names of the variables, or None.
        best: The index of the evaluation that `result` reports; None if none has succeeded.
    """

    def __init__(self, problem: Problem, record: Record, sampled: Sampled | None = None) -> None:
        self._problem, self._space = problem, problem.space
        self._n_constraints = len(problem.constraints.equalities)
        # The record's lists only grow, so a length is as good as a copy.
        self._told, self._length = record.told, len(record.told)
        self._output_shape, self._tolerances = record.output_shape, record.tolerances
        self._measured, self._is_measuring = record.measured, record.measuring
        self._sampled = sampled or record.sampled
        self._spectra, self._limits, self._front = tuple(record.spectra), record.limits, record.front
        self.names: tuple[str, ...] | None = problem.space.names
        self._optimum, self._tolerance_check = record.best, record.valid_tolerance_check
        self.best: int | None = record.chosen

    def __getstate__(self) -> dict[str, Any]:
        """What a checkpoint holds, so that no change inside the package can spoil a pickle."""
        events: list[Event] = [
            self._limits,
            *self._entries(),
            *self._spectra,
            *filter(None, [self._measured, self._sampled, self._tolerance_check]),
        ]
        tuning = self._problem.tuning()
        return {
            "problem": self._problem.identity(),
            "tuning": {name: tuning[name] for name in ("step", "ctol", "sigma", "prior")},
            "events": [encode(event) for event in events + [Measuring()] * self._is_measuring],
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgrade_history(state)
        problem = Problem.rebuild(state["problem"], state["tuning"], rebuild_method(None))
        record = Record(problem)
        for event in Contents.decoded(state["problem"], None, state["events"]).events:
            record.add(event)
        History.__init__(self, problem, record)

    def __len__(self) -> int:
        return self._length

    @overload
    def __getitem__(self, index: int) -> Evaluation: ...
    @overload
    def __getitem__(self, index: slice) -> list[Evaluation]: ...
    def __getitem__(self, index: int | slice) -> Evaluation | list[Evaluation]:
        if isinstance(index, slice):
            return [self[i] for i in range(self._length)[index]]
        told = self._told[range(self._length)[index]]
        x, notes = self._space.present(told.key), copy.deepcopy(told.notes) if told.notes else {}
        fun, constraints = np.array(told.values) if told.values else told.fun, np.array(told.constraints)
        return Evaluation(x, fun, constraints, told.failed, notes, told.id, told.time, told.outputs)

    def __repr__(self) -> str:
        return f"<History of {self._length} evaluations>"

    @cached_property
    def x(self) -> Array:
        """The points, one a row; for named variables the columns follow `names`."""
        return rows_of([told.key for told in self._entries()], self._space.n)

    @cached_property
    def fun(self) -> Array:
        """The values; with several objectives, one row for each point."""
        if signs := self._problem.signs:
            return np.array([told.values for told in self._entries()]).reshape(self._length, len(signs))
        return np.array([told.fun for told in self._entries()])

    @cached_property
    def outputs(self) -> Array | None:
        """With `combine`, the outputs of each point along the first axis, with NaN where there are none.

        None without `combine`, and until an evaluation has succeeded.
        """
        if (shape := self._output_shape) is None:
            return None
        outputs = np.full((self._length, *shape), np.nan)
        for i, told in enumerate(self._entries()):
            if told.outputs is not None and told.outputs.shape == shape:
                outputs[i] = told.outputs
        return outputs

    @cached_property
    def constraints(self) -> Array:
        """The values of the evaluated constraints, one row for each point."""
        values = [told.constraints for told in self._entries()]
        return np.array(values).reshape(self._length, self._n_constraints)

    @cached_property
    def failed(self) -> NDArray[np.bool_]:
        """Which evaluations failed."""
        return np.array([told.failed for told in self._entries()], dtype=bool)

    @property
    def spectra(self) -> list[tuple[int, Array]]:
        """How the method's metric developed: pairs of an evaluation count and the ascending eigenvalues then.

        The metric is that of the free variables, each measured in units of its `step`.
        """
        return [(spectrum.nfev, np.array(spectrum.eigenvalues)) for spectrum in self._spectra]

    @cached_property
    def _misfits(self) -> Array:
        """Of a fit; NaN where there are no outputs."""
        return np.array([self._misfit(index) for index in range(self._length)])

    def _misfit(self, index: int) -> float:
        told, likelihood = self._told[index], self._problem.likelihood
        if likelihood is None or told.outputs is None or told.failed:
            return np.nan
        return likelihood.misfit(told.outputs.ravel())

    def _rank(self, told: Told) -> tuple[float, float, float]:
        return self._problem.rank(told, self._tolerances)

    def _entries(self) -> list[Told]:
        return self._told[: self._length]


def cause_of(evaluation: Evaluation) -> str:
    """Why an evaluation failed."""
    return str(evaluation.notes.get("error", "no value"))


def number_of(evaluation: Evaluation | Told) -> int | None:
    """Its id, or the number that a study has given to one that was not asked."""
    return (evaluation.notes or {}).get(NUMBER_NAME) if evaluation.id is None else evaluation.id


def problem_of(run: Any) -> Problem:
    """The problem behind a result or an optimizer."""
    history = getattr(run, "history", None)
    if not isinstance(history, History):
        raise TypeError(f"this takes a result of vrpopt, not this {type(run).__name__}")
    return history._problem
