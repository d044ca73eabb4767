"""What each constraint and bound costs at the best design, in the user's units."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import overload

import numpy as np

from vrpopt.core.protocol import Array
from vrpopt.history import History
from vrpopt.inference.multipliers import FAR, multipliers
from vrpopt.inference.sensitivities import ACCURACY, NEGLIGIBLE, typical_slopes
from vrpopt.problem.space import Space
from vrpopt.stages.local.neighbourhood import Neighbourhood, Unknown, modelling
from vrpopt.stages.local.pieces import PieceTable
from vrpopt.text.layout import Table, shortened, wrap
from vrpopt.text.markup import Html, tag

_MEANING = "A price is what the objective gains for each unit by which its limit is eased."
_UNCONVERGED = "The run has not converged, so the prices are rough."
_NOMINAL = "They are those of the optimum without tolerances, and so are rough."
_ROUGH = "A rough price is blurred by noise or a kink, or shared between limits that do the same job."
_UNTRIED = "A price is unknown for a flag, and for a linear equality, which no evaluation may leave."


def _is_near_a_bound(space: Space, x: Array) -> bool:
    z = space.scaled(x)
    return bool((np.delete(np.minimum(z - space.z_lower, space.z_upper - z), list(space.grids)) <= FAR).any())


@dataclass(frozen=True)
class Price:
    """One constraint or bound at the best design.

    Attributes:
        name: As in "constraint 0", "linear row 1" or "upper bound of wall".
        value: Of the constraint, of the row's sum, or of the variable.
        slack: The room to the limit; negative where that is broken.
        price: What the objective gains for each unit by which the limit is eased, while the variables adapt.
            For an equality it is the gain for each unit above zero, and has either sign. NaN if unknown.
        error: The price can be off by this much.
        reliable: Whether the run has converged, and the price is known to 5% or to be next to nothing.
    """

    name: str
    value: float
    slack: float
    price: float = math.nan
    error: float = math.inf
    reliable: bool = False

    def _describe(self) -> str:
        if math.isnan(self.price):
            return "unknown"
        return f"{self.price:.3g}" if self.reliable else f"{self.price:.2g} (rough)"


class Prices(Sequence[Price]):
    """A `Price` for each evaluated constraint, then each linear row, then each continuous variable's nearer
    bound. It prints as a table.

    Attributes:
        message: What the figures mean, and why some cannot be trusted.
    """

    def __init__(self, history: History, *, is_optimum: bool) -> None:
        self._bounded: list[int] = []  # The last prices are those of these variables' bounds.
        self._prices: list[Price] = []
        self.message = "No evaluation has succeeded."
        if history.best is None:
            return
        self._prices = self._unpriced(history)
        doubt = _UNCONVERGED * (not is_optimum) or _NOMINAL * (history.best != history._optimum)
        try:
            if not self._prices:
                raise Unknown("There are no constraints or bounds.")
            with modelling():
                self._prices = self._priced(history, is_optimum=not doubt)
        except Unknown as reason:
            self.message = f"There are no prices. {reason}"
            return
        is_rough = any(not (each.reliable or math.isnan(each.price)) for each in self)
        remarks = [
            doubt or _ROUGH * is_rough,
            _UNTRIED * any(math.isnan(each.price) for each in self),
        ]
        self.message = " ".join(filter(None, [_MEANING, *remarks]))

    def _unpriced(self, history: History) -> list[Price]:
        constraints, space = history._problem.constraints, history._space
        best = history._told[history.best or 0]
        x, prices = np.frombuffer(best.key), []
        for i, (value, is_equality) in enumerate(zip(best.constraints, constraints.equalities, strict=True)):
            prices.append(Price(f"constraint {i}", value, 0 - (abs(value) if is_equality else value)))
        if constraints.linear is not None:
            rows = zip((constraints.linear.matrix @ x).tolist(), constraints.excess(x).tolist(), strict=True)
            prices += [Price(f"linear row {i}", value, 0 - excess) for i, (value, excess) in enumerate(rows)]
        for i in np.delete(space.free, list(space.grids)).tolist():
            slack, side = min((x[i] - space.lower[i], "lower"), (space.upper[i] - x[i], "upper"))
            if math.isfinite(slack):
                self._bounded.append(i)
                prices.append(Price(f"{side} bound of {space.label(i)}", float(x[i]), float(slack)))
        return prices

    def _priced(self, history: History, *, is_optimum: bool) -> list[Price]:
        problem, best = history._problem, history._told[history._optimum or 0]
        if problem.signs:
            raise Unknown("With several objectives, the front shows what one costs in another.")
        if history._rank(best)[:2] != (0, 0):
            raise Unknown("No design so far meets the constraints.")
        if not problem.constraints and not _is_near_a_bound(problem.space, np.frombuffer(best.key)):
            return [replace(each, price=0.0, error=0.0, reliable=is_optimum) for each in self]
        around = Neighbourhood(problem, history._entries(), best)
        table = PieceTable.of(around)
        values, errors, lengths = multipliers(around, table, around.fit(table.values))
        negligible = NEGLIGIBLE * typical_slopes(around, table.terms.levels(table.values)[:, :1])[0]
        count = len(self) - len(self._bounded)
        prices = []
        for price, i in zip(self, [*range(count), *(count + i for i in self._bounded)], strict=True):
            value, error = float(values[i]), float(errors[i])
            is_nothing = abs(value) <= error and (abs(value) + error) * lengths[i] <= negligible
            is_sure = is_nothing or error <= ACCURACY * abs(value)
            if is_nothing:
                value, error = 0.0, abs(value) + error
            if not math.isnan(value):
                price = replace(price, price=value, error=error, reliable=bool(is_sure and is_optimum))
            prices.append(price)
        return prices

    def __len__(self) -> int:
        return len(self._prices)

    @overload
    def __getitem__(self, index: int) -> Price: ...
    @overload
    def __getitem__(self, index: slice) -> list[Price]: ...
    def __getitem__(self, index: int | slice) -> Price | list[Price]:
        return self._prices[index]

    def __repr__(self) -> str:
        return f"{self._table().text()}\n{wrap(self.message)}" if self else self.message

    def _repr_html_(self) -> Html:
        return tag("div", self._table().html(), tag("p", self.message))

    def _table(self) -> Table:
        rows = [[each.name, f"{each.value:.6g}", f"{each.slack:.3g}", each._describe()] for each in self]
        return Table(["limit", "value", "slack", "price"], shortened(rows), numeric=(1, 2, 3))
