"""How the parts that are made within the tolerances of the best design would turn out."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vrpopt.core.events import Told
from vrpopt.core.protocol import Array
from vrpopt.history import History
from vrpopt.problem.tolerances import is_within
from vrpopt.stages.local.neighbourhood import Unknown, modelling
from vrpopt.stages.local.parts import FOLDS, Parts
from vrpopt.stages.local.stage import CHECKED_REACH
from vrpopt.text.layout import Table, counted, shortened, wrap
from vrpopt.text.markup import Html, tag

LARGEST_ERROR = 0.05  # A reliable pass rate is known to this,
LARGEST_SURPRISE = 0.2  # and a reliable spread has predicted real parts to this share of itself.
TAIL = 0.005  # A range leaves out this share of the parts at each end.


@dataclass(frozen=True)
class Spread:
    """The objective or one constraint, over all parts.

    Attributes:
        name: As in "objective", "constraint 0" or "linear row 1".
        design: The value at the design itself.
        mean: The mean over the parts.
        std: Their standard deviation.
        low: One part in 200 lies below this,
        high: and one in 200 above this.
        pass_rate: The share that meets the constraint; None for the objective and for an equality.
        reliable: Whether the models have predicted real parts to a fifth of `std`.
    """

    name: str
    design: float
    mean: float
    std: float
    low: float
    high: float
    pass_rate: float | None
    reliable: bool


class Tolerances:
    """The parts made to the best design, with each variable spread evenly over its tolerance.

    Attributes:
        pass_rate: The share of the parts that meets all inequality constraints. NaN if unknown.
        error: By how much that changes if the models are as wrong for all parts as for those evaluated.
        reliable: Whether real parts have been evaluated, and the error is at most 0.05.
        checks: The number of those evaluations.
        spreads: A `Spread` for the objective, each evaluated constraint and each linear row.
        message: All this in words.
    """

    def __init__(self, history: History) -> None:
        self.pass_rate, self.error, self.reliable, self.checks = math.nan, math.inf, False, 0
        self.spreads: list[Spread] = []
        try:
            if history.best is None:
                raise Unknown("No evaluation has succeeded.")
            with modelling():
                self._assess(history, history._told[history.best])
        except Unknown as reason:
            self.message = f"The effect of the tolerances is unknown. {reason}"

    def _assess(self, history: History, design: Told) -> None:
        problem, limits, check = history._problem, history._limits, history._tolerance_check
        x, evaluations = np.frombuffer(design.key), history._entries()
        made = evaluations[check.first :] if check else []
        parts = Parts(problem, limits, evaluations, design, made, history._tolerances)
        near = {
            told.key
            for told in made
            if is_within(problem.space, limits, x, np.frombuffer(told.key), 1 + CHECKED_REACH)
        } - {design.key}
        rows = [i for i, told in enumerate(parts.around.told) if told.key in near]
        # The models leave out failures and penalties, which pass no inspection.
        self.checks, lost = len(near), len(near) - len(rows)
        misses = np.full(parts.levels.shape[1], math.inf)
        self.pass_rate = parts.pass_rate() * (1 - lost / max(self.checks, 1))
        if len(rows) >= FOLDS:
            misses = np.sqrt(np.square(parts.surprises(rows)).mean(axis=0))
            self.error = max(abs(parts.pass_rate(side * misses[1:]) - parts.pass_rate()) for side in (1, -1))
            self.error += 2 * math.sqrt(lost) / self.checks
        self.reliable = self.error <= LARGEST_ERROR and not lost
        self.spreads = _spreads(parts, design, misses)
        self.message = " ".join([self._verdict(), self._evidence(lost)])

    def _verdict(self) -> str:
        if all(each.pass_rate is None for each in self.spreads) and self.pass_rate == 1:
            return "The spread is that of parts made anywhere within the tolerances."
        error = f" ± {100 * max(self.error, 0.001):.2g}%" if self.error < 1 else ""
        return f"Of parts made within the tolerances, {percent(self.pass_rate)}{error} would pass."

    def _evidence(self, lost: int) -> str:
        if self.error == math.inf and not lost:
            return "This comes from models alone, and is rough: too few real parts have been evaluated."
        checked = f"This comes from models, checked on {counted(self.checks, 'real evaluation')}"
        if lost:
            return (
                f"{checked}. It is rough: {lost} of them failed, and as many of all parts count as rejects."
            )
        return f"{checked}." if self.reliable else f"{checked}. It is rough: they predicted these poorly."

    def __repr__(self) -> str:
        return f"{wrap(self.message)}\n{self._table().text()}" if self.spreads else self.message

    def _repr_html_(self) -> Html:
        return tag("div", tag("p", self.message), self._table().html())

    def _table(self) -> Table:
        rows = [[each.name, *cells(each)] for each in self.spreads]
        return Table(["", "design", "std", "99% of parts", "pass"], shortened(rows), numeric=(1, 2, 3, 4))


def cells(spread: Spread) -> list[str]:
    """With the digits that the spread leaves meaningful."""
    size = max(abs(spread.low), abs(spread.high))
    digits = min(3 + math.floor(math.log10(size / spread.std)), 8) if 0 < spread.std < size else 3
    return [
        f"{spread.design:.{digits}g}",
        f"{spread.std:.2g}" + " (rough)" * (not spread.reliable),
        f"{spread.low:.{digits}g} to {spread.high:.{digits}g}",
        "" if spread.pass_rate is None else percent(spread.pass_rate),
    ]


def percent(share: float) -> str:
    return f"{share:.2%}" if 0.99 < share < 1 else f"{share:.1%}" if 0.9 < share < 1 else f"{share:.0%}"


def _spreads(parts: Parts, design: Told, misses: Array) -> list[Spread]:
    problem, linear = parts.problem, parts.problem.constraints.linear
    equalities = list(problem.constraints.equalities)
    names = ["objective", *(f"constraint {i}" for i in range(len(equalities)))]
    centres, table = (
        [design.fun, *design.constraints],
        parts.levels * np.r_[problem.sign, np.ones(len(equalities))],
    )
    if linear is not None:
        names += [f"linear row {i}" for i in range(len(linear.matrix))]
        centres += (linear.matrix @ parts.around.x).tolist()
        table, misses = (
            np.hstack([table, parts.points @ linear.matrix.T]),
            np.r_[misses, 0 * linear.matrix[:, 0]],
        )
        equalities += (linear.lower == linear.upper).tolist()
    rates = [
        None,
        *(
            None if equal else float(rate)
            for equal, rate in zip(equalities, parts.passes().mean(axis=0), strict=True)
        ),
    ]
    spreads = []
    for name, centre, column, rate, miss in zip(names, centres, table.T, rates, misses, strict=True):
        std, (low, high) = float((column - column[0]).std()), np.quantile(column, [TAIL, 1 - TAIL]).tolist()
        is_sure = bool(miss <= LARGEST_SURPRISE * std)
        spreads.append(Spread(name, centre, float(column.mean()), std, low, high, rate, is_sure))
    return spreads
