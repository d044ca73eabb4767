"""The observations and prior information of a control file, as the entries of a fit."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from vrpopt.problem.losses import Loss
from vrpopt.simulator.dates import Kind
from vrpopt.simulator.errors import StudyError
from vrpopt.simulator.expressions import tree
from vrpopt.simulator.expressions.parsing import Expression
from vrpopt.simulator.expressions.tree import Node
from vrpopt.simulator.formats.outputs import Output
from vrpopt.simulator.formats.pest.control import Control, Equation, Observation, Term
from vrpopt.simulator.formats.pest.instructions import Instructions
from vrpopt.simulator.names import suggest
from vrpopt.simulator.study.fit import Curve, Fit
from vrpopt.simulator.study.pest.options import FORECASTS, is_regularized
from vrpopt.simulator.vectors import Array

Datum: TypeAlias = Observation | Equation
# For each observation, the vector that holds it and its row there.
Places: TypeAlias = Mapping[str, tuple[str, int]]

_AT_MOST, _AT_LEAST = ("l_", "less", ">@"), ("g_", "greater", "<@")  # as PEST++ has them, signs included


def regularizes(control: Control, datum: Datum) -> bool:
    return is_regularized(control) and datum.group.startswith("regul") and datum.weight > 0


def places_in(outputs: Mapping[str, Output]) -> Places:
    readers = {name: each.reader for name, each in outputs.items() if isinstance(each.reader, Instructions)}
    return {name: (vector, row) for vector, each in readers.items() for row, name in enumerate(each.names)}


def read_fit(control: Control, places: Places, *, has_prior: bool) -> tuple[Fit, list[str]]:
    """A curve for each group, and the name of each residual. Without weight, only a forecast has one."""
    groups: dict[tuple[str, str], list[Datum]] = {}
    data: list[Datum] = [*control.observations.values(), *control.equations.values()]
    for datum in data:
        if datum.weight < 0:
            raise datum.line.error(f"the weight of {datum.name} is negative")
        if regularizes(control, datum) and isinstance(datum, Observation):
            raise datum.line.error(
                f"regularization by observations is not supported. State {datum.name} as prior information."
            )
        if datum.weight and not regularizes(control, datum):
            for loss, part in _sides(datum):
                groups.setdefault((datum.group, loss), []).append(part)
    if not groups:
        raise StudyError(f"{control.path}: no observation has a weight, so there is nothing to fit")
    suffixes = {"linear": "", "excess": " (at most)", "shortfall": " (at least)"}
    curves = [
        _group(group + suffixes[loss], own, Loss(loss), places) for (group, loss), own in groups.items()
    ]
    forecasts = list(dict.fromkeys(_forecast_names(control)))
    predicted = [
        _group(name, [control.observations[name]], Loss(), places, is_fitted=False) for name in forecasts
    ]
    fit = Fit(tuple(curves), tuple(predicted), len(control.adjustable), has_prior)
    return fit, [*(datum.name for own in groups.values() for datum in own), *forecasts]


def _sides(datum: Datum) -> Iterator[tuple[str, Datum]]:
    """The loss of each residual that it has. A range has two."""
    if datum.group.startswith(_AT_MOST + _AT_LEAST):
        yield "excess" if datum.group.startswith(_AT_MOST) else "shortfall", datum
    elif isinstance(datum, Equation) or (datum.less_than is None and datum.greater_than is None):
        yield "linear", datum
    else:
        for loss, limit in [("excess", datum.less_than), ("shortfall", datum.greater_than)]:
            if limit is not None:
                yield loss, datum._replace(value=limit)


class Simulated(Expression):
    """The simulated values of some data: entries of the vectors, and the left sides of equations."""

    def __init__(self, source: str, data: Sequence[Datum], places: Places, *, is_vector: bool = True) -> None:
        self.source, self._size = source, len(data)
        picks: dict[str, list[tuple[int, int]]] = {}
        self._terms: list[tuple[int, Term]] = []
        for row, datum in enumerate(data):
            if isinstance(datum, Observation):
                vector, entry = places[datum.name]
                picks.setdefault(vector, []).append((row, entry))
            else:
                self._terms += [(row, term) for term in datum.terms]
        self._picks = {vector: np.array(pairs).T for vector, pairs in picks.items()}
        parts = [tree.name(vector, is_vector=True) for vector in picks]
        parts += [tree.name(term.parameter) for _, term in self._terms]
        self.tree = Node("simulated", tuple(dict.fromkeys(parts)), is_vector=is_vector)
        self.names = self.tree.names()
        self._canonical = (
            f"{source}, hash {hashlib.sha256(repr((picks, self._terms)).encode()).hexdigest()[:10]}"
        )

    def entries(self, values: Mapping[str, Any]) -> Array:
        entries = np.zeros(self._size)
        for vector, (rows, places) in self._picks.items():
            entries[rows] = values[vector][:][places]
        for row, term in self._terms:
            entries[row] += term.at(values[term.parameter])
        return entries


@dataclass(frozen=True, eq=False)
class Group(Curve):
    output: Simulated

    def _simulated(self, values: Mapping[str, Any]) -> Array:
        return self.output.entries(values)


def _group(name: str, data: list[Datum], loss: Loss, places: Places, *, is_fitted: bool = True) -> Group:
    """A forecast is compared with zero, so that its residual is its value."""
    measured, weights = np.array([(datum.value, datum.weight) for datum in data]).T
    first = data[0].line
    return Group(
        name,
        Simulated(name, data, places, is_vector=is_fitted),
        along=None,
        places=np.arange(1.0, len(data) + 1),
        kind=Kind.NUMBERS,
        measured=measured if is_fitted else np.zeros(1),
        sigma=1 / weights if is_fitted else None,
        log=False,
        loss=loss,
        rows=len(data),
        source=f"{first.file.name}, lines {first.number} to {data[-1].line.number}",
        lines=np.zeros(len(data)),
        omits=False,
        is_fitted=is_fitted,
    )


def _forecast_names(control: Control) -> Iterator[str]:
    for line in filter(None, map(control.settings.get, FORECASTS)):
        for name in re.findall(r"[^\s,\"']+", line.text.lower()):
            if name not in control.observations:
                raise line.error(
                    f"the forecast {name} is no observation. {suggest(name, control.observations)}"
                )
            yield name
