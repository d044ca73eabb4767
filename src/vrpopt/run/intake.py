"""What is told about one point, checked and turned into an event."""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np

from vrpopt.core.events import Held, Told, decode_array, encode_array, has_failed, json_numbers
from vrpopt.core.protocol import Array
from vrpopt.problem.arguments import as_array, as_notes, as_number
from vrpopt.problem.combination import Shape, ValueOnly, read_outputs
from vrpopt.problem.definition import Problem
from vrpopt.problem.objectives import as_values
from vrpopt.record import Record

_MASKED = "masked residuals"  # the note in which the first success keeps their places


class Intake:
    """Reads the record and never writes to it, so an exception here loses nothing."""

    def __init__(self, problem: Problem, record: Record) -> None:
        self._problem, self._record = problem, record

    def evaluation(self, id: int | None, key: bytes, y: Any, constraints: Any, notes: Any) -> Told:
        if notes is not None:
            notes = as_notes(notes)
        if self._problem.is_fit and not isinstance(y, ValueOnly):
            y, notes = self._unmask(y, notes)
        values: tuple[float, ...] = ()
        if self._problem.signs:
            values, outputs = self._several(key, y)
            fun = values[0]
        elif self._problem.combination is None:
            fun, outputs = y if type(y) is float else as_number("y", y), None
        else:
            fun, outputs = self._combine(key, y)
        known = self._problem.constraints
        if constraints is None and not known.equalities:
            return Told(id, key, fun, (), notes, time.time(), not math.isfinite(fun), outputs, values)
        if constraints is None and not math.isfinite(fun):
            constraints = [math.nan] * len(known.equalities)
        levels = known.read_values(constraints)
        return Told(id, key, fun, levels, notes, time.time(), has_failed(fun, levels), outputs, values)

    def evaluations(self, *columns: list[Any]) -> list[Told]:
        """Each column has the entries for one argument of `evaluation`."""
        batch = [self.evaluation(*row) for row in zip(*columns, strict=True)]
        shapes: set[Shape] = {
            told.outputs.shape for told in batch if told.outputs is not None and not told.failed
        }
        if len(shapes) > 1:
            raise ValueError(f"the outputs in y must all have one shape, not {sorted(shapes)}")
        return batch

    def held(self, id: int, y: Any, constraints: Any, notes: Any) -> Held | None:
        """For an evaluation that was refused. None if that was for more than its value."""
        try:
            outputs = read_outputs("y", y, self._record.output_shape)
            values = json_numbers(self._problem.constraints.read_values(constraints))
            return (
                None
                if outputs is None
                else Held(id, encode_array(outputs), values, notes and as_notes(notes))
            )
        except (TypeError, ValueError):
            return None

    def released(self, held: Held) -> Told:
        key, constraints = self._record.pending[held.id], list(map(float, held.constraints))
        return self.evaluation(held.id, key, decode_array(held.outputs), constraints, held.notes)

    def _unmask(self, y: Any, notes: dict[str, Any] | None) -> tuple[Any, dict[str, Any] | None]:
        """A fit counts masked residuals as 0. They must stay the same, or masking would pass for a gain."""
        masked = np.flatnonzero(y.mask).tolist() if np.ma.is_masked(y) and y.count() else []
        y = y.filled(0) if masked else y
        first = next((told for told in self._record.told if not (told.failed or told.outputs is None)), None)
        if first is None or first.outputs is None:
            return y, (notes or {}) | {_MASKED: masked} if masked else notes
        if places := masked + (first.notes or {}).get(_MASKED, []):
            outputs = as_array("y", y)
            if outputs.shape == first.outputs.shape and (outputs != first.outputs).flat[places].any():
                cause = "other residuals are masked than in the first evaluation that succeeded"
                return None, {"error": cause} | (notes or {})
        return y, notes

    def _several(self, key: bytes, y: Any) -> tuple[tuple[float, ...], Array | None]:
        combination, count = self._problem.combination, self._problem.objectives
        if combination is None or isinstance(y, ValueOnly):
            return tuple(as_values("y", y.value if isinstance(y, ValueOnly) else y, count).tolist()), None
        combination.check_usable()
        outputs = read_outputs("y", y, self._record.output_shape)
        if outputs is None or not np.isfinite(outputs).all():
            return (math.nan,) * count, outputs
        return tuple(
            combination.values_at(self._problem.space.present(key), outputs, count).tolist()
        ), outputs

    def _combine(self, key: bytes, y: Any) -> tuple[float, Array | None]:
        combination = self._problem.combination
        assert combination is not None
        combination.check_usable()
        if isinstance(y, ValueOnly):
            return as_number("y", y.value), None
        outputs = read_outputs("y", y, self._record.output_shape)
        if outputs is None or not np.isfinite(outputs).all():
            return math.nan, outputs
        return combination.value_at(self._problem.space.present(key), outputs), outputs
