"""How the outputs of an evaluation make its value, in the user's units."""

from __future__ import annotations

import dataclasses
import math
import pickle
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from vrpopt.core.formula import Formula, Link, Term
from vrpopt.core.points import Point, numbers_in
from vrpopt.core.protocol import Array
from vrpopt.problem.arguments import as_array, as_number
from vrpopt.problem.likelihood import Likelihood
from vrpopt.problem.objectives import as_values
from vrpopt.problem.prior import Prior
from vrpopt.problem.space import Space

Shape: TypeAlias = tuple[int, ...]

# One evaluation then takes 8 MB of memory and 11 MB of the checkpoint, and a run keeps every one.
MAX_OUTPUTS = 1_000_000

_TERMS = {"squares": Term.SQUARES, "abs": Term.ABS, "max": Term.MAX}
_FUNCTION = "function"


@dataclass(frozen=True)
class Combination:
    """What the `combine` argument becomes. The package's own callers can pass one as that argument.

    Attributes:
        value: Takes a point as the user gets it and the outputs, and gives the objective in the user's sign.
            None for a run that was loaded without its function, and can only be read.
        formula: The minimized value as a method sees it. Its link takes the outputs and an array of all
            variables in the user's units, which can lie a little outside the bounds or off a grid. It must
            change neither. None if nothing is known but `value`.
        name: A checkpoint keeps it, and refuses another. With None, the caller's fingerprint has that duty,
            and a checkpoint that holds only values is accepted.
    """

    value: Callable[[Point, Array], Any] | None
    formula: Formula | None = None
    _: KW_ONLY
    name: str | None = None

    @classmethod
    def read(cls, given: Any, signs: Sequence[float]) -> Combination | None:
        if given is None or isinstance(given, Combination):
            return given
        if callable(given):
            return cls(given, name=_FUNCTION)
        choices = f"combine must be {', '.join(map(repr, _TERMS))} or a function (x, outputs), not {given!r}"
        if not isinstance(given, str):
            raise TypeError(choices)
        if given not in _TERMS:
            raise ValueError(choices)
        if len(signs) > 1:
            raise ValueError(
                f"combine={given!r} makes one value. With {len(signs)} objectives, give it a function "
                "(x, outputs) that returns as many"
            )
        if signs[0] < 0:
            raise ValueError(
                f"combine={given!r} can only be minimized. To raise the smallest of some outputs, tell their "
                "negatives with combine='max'; to maximize anything else, give combine a function"
            )
        term = _TERMS[given]
        return cls(partial(_apply, term), Formula((term,)), name=given)

    @classmethod
    def of_fit(
        cls, likelihood: Likelihood, prior: Prior | None, limits: tuple[Link, int] | None = None
    ) -> Combination:
        """A study has `limits`: the pieces of its constraints, from further outputs, and their count."""
        limit_pieces, derived = limits or (None, 0)

        def link(x: Array, outputs: Array) -> list[Array]:
            residuals, logs = likelihood.split(outputs)
            residuals = np.concatenate([residuals, prior.residuals(x)]) if prior else residuals
            pieces = [residuals, np.r_[logs, 0]] if likelihood.weighs_levels else [residuals]
            return [*pieces, *limit_pieces(x, outputs)] if limit_pieces else pieces

        def value(x: Point, outputs: Array) -> float:
            if limits is None:
                likelihood.check_size(outputs.size)
            misfit = likelihood.misfit(outputs.ravel())
            if prior is None:
                return misfit
            return misfit + Term.SQUARES(prior.residuals(numbers_in(x)))

        terms = (Term.SQUARES, Term.SUM) if likelihood.weighs_levels else (Term.SQUARES,)
        is_linked = prior or derived or likelihood.losses or likelihood.weighs_levels
        formula = Formula(terms, link if is_linked else None, derived, is_fit=not likelihood.weighs_levels)
        if prior and not (derived or likelihood.weighs_levels):
            formula = dataclasses.replace(formula, residuals=likelihood.softened)
        name = f"{likelihood.losses[0][1].name} loss" if likelihood.losses else "squares"
        return cls(value, formula, name=None if limits else name)

    @classmethod
    def named(cls, name: str | None) -> Combination | None:
        """As much as can be known from the name in a checkpoint."""
        if name is None:
            return None
        return cls.read(name, [1.0]) if name in _TERMS else cls(None, name=name)

    def pickled_function(self) -> bytes | None:
        """The user's function, if pickle can refer to it. It cannot to a lambda."""
        try:
            return pickle.dumps(self.value) if self.name == _FUNCTION else None
        except Exception:
            return None

    def check_usable(self) -> None:
        if self.value is None:
            raise RuntimeError(
                "this run can only be read, since the function that combines its outputs is never stored. "
                "To go on with it, use VRPOptimizer.load(path, combine=function)"
            )

    def value_at(self, x: Point, outputs: Array) -> float:
        """The objective of an evaluation. An exception from the user's function is passed on."""
        assert self.value is not None
        return as_number("the value of combine", self.value(x, outputs.copy()))

    def values_at(self, x: Point, outputs: Array, count: int) -> Array:
        """The same for several objectives."""
        assert self.value is not None
        return as_values("the value of combine", self.value(x, outputs.copy()), count)

    def scaled_formula(self, space: Space, signs: Sequence[float], shape: Callable[[], Shape]) -> Formula:
        """The formula of a method's task. The outputs' `shape` is known by the time that its link is used."""
        if self.value is None:
            return Formula()
        if self.formula is None:
            return Formula((Term.SUM,) * len(signs), _FunctionLink(self.value, space, signs, shape))
        if self.formula.link is None:
            return self.formula
        return dataclasses.replace(self.formula, link=partial(_at_scaled_point, self.formula.link, space))


@dataclass(frozen=True)
class ValueOnly:
    """Told in place of the outputs, for an evaluation of which only the objective was kept.

    The method cannot model it. If it is the best so far, a near copy of its point is asked next.
    """

    value: float | Sequence[float]


def read_outputs(name: str, given: Any, shape: Shape | None) -> Array | None:
    """A copy that cannot be changed; None for a failure that has no outputs to show."""
    outputs = np.asarray(as_array(name, given), order="C")
    if outputs.size > MAX_OUTPUTS:
        raise ValueError(f"{name} has {outputs.size:,} outputs, and the limit is {MAX_OUTPUTS:,}")
    if shape is not None and outputs.shape != shape and np.isfinite(outputs).all():
        raise ValueError(
            f"{name} has shape {outputs.shape}, but the earlier outputs have shape {shape}. Every evaluation "
            "must give the same outputs: interpolate a curve at fixed places, and give None for a failure"
        )
    if not outputs.size:
        raise ValueError(f"{name} has no outputs; give None for a failure")
    outputs.flags.writeable = False
    return None if outputs.size == 1 and not math.isfinite(outputs.item()) else outputs


def _apply(term: Term, x: Point, outputs: Array) -> float:
    with np.errstate(over="ignore"):  # An infinite value is a failure like any other.
        return term(outputs.ravel())


def _at_scaled_point(link: Link, space: Space, z: Array, outputs: Array) -> Sequence[Array]:
    return link(space.relaxed(z), outputs)


@dataclass(frozen=True)
class _FunctionLink:
    """Calls the user's function at predicted outputs, where it need not be defined."""

    function: Callable[[Point, Array], Any]
    space: Space
    signs: Sequence[float]
    shape: Callable[[], Shape]

    def __call__(self, z: Array, outputs: Array) -> list[Array]:
        x = self.space.relaxed(z)
        values = self._values(x, outputs)
        # A function that is defined only within the bounds and on the grids gets the nearest such point.
        if math.isnan(values[0]) and not np.array_equal(allowed := self.space.unscaled(z), x):
            values = self._values(allowed, outputs)
        return [np.array([sign * value]) for sign, value in zip(self.signs, values, strict=True)]

    def _values(self, x: Array, outputs: Array) -> list[float]:
        point, shaped = self.space.present(x.tobytes()), outputs.reshape(self.shape()).copy()
        try:
            with np.errstate(all="ignore"):
                given = self.function(point, shaped)
            if len(self.signs) > 1:
                return as_values("the value of combine", given, len(self.signs)).tolist()
            value = as_number("the value of combine", given)
        except Exception:
            return [math.nan] * len(self.signs)
        return [value if math.isfinite(value) else math.nan]
