"""Prices and sensitivities under a study's own names, for the report and the commands."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import OptimizeResult

from vrpopt.core.rounding import COMPUTED_ROUNDING
from vrpopt.history import problem_of
from vrpopt.inference.prices import Price
from vrpopt.report.constraints import Standing, standings
from vrpopt.report.subject import Subject
from vrpopt.text.layout import Table, shortened
from vrpopt.text.markup import Html, tag


@dataclass(frozen=True)
class Limit:
    """A constraint or a bound. `value` is that of the side which is no number, if the other is one."""

    standing: Standing
    price: Price
    value: float | None
    is_bound: bool = False

    @property
    def cells(self) -> list[str]:
        """The value, the price, and the gain for a hundredth of the limit."""
        price, (limit, _) = self.price, self.standing.limit or (0.0, 0.0)
        if self.standing.is_flag:
            return ["", "", ""]
        gain = abs(price.price * limit) / 100
        return [
            "" if self.value is None else f"{self.value:.6g}",
            price._describe(),
            f"{gain:.{3 if price.reliable else 2}g}" if gain > 0 else "",
        ]


@dataclass(frozen=True)
class Figure:
    slope: float
    error: float
    reliable: bool
    text: str


@dataclass(frozen=True)
class Response:
    name: str
    value: float
    figures: dict[str, Figure]  # by variable

    def says_the_same(self, other: Response) -> bool:
        pairs = zip(self.figures.values(), other.figures.values(), strict=True)
        is_parallel = not any(abs(a.slope - b.slope) > a.error + b.error for a, b in pairs)
        return is_parallel and math.isclose(self.value, other.value, rel_tol=COMPUTED_ROUNDING)


def limits_of(result: OptimizeResult, subject: Subject) -> list[Limit]:
    """The constraints, and then the bounds. Where nothing has a price, the bounds add nothing."""
    prices, found = result.prices, list[Limit]()
    constraints = standings(result, subject.constraints, subject.linear_constraints)
    for i, (standing, price) in enumerate(zip(constraints, prices, strict=False)):
        value = None if standing.condition else price.value
        if standing.limit:
            limit, side = standing.limit
            value = limit + side * (price.value if i < len(result.constraints) else standing.excess)
        found.append(Limit(standing, price, value))
    space = problem_of(result).space
    if all(math.isnan(each.price) for each in prices):
        return found
    for i, price in zip(prices._bounded, prices[len(found) :], strict=True):
        name, is_lower = space.label(i), price.name.startswith("lower")
        condition = f"{space.lower[i]:.7g} <= {name}" if is_lower else f"{name} <= {space.upper[i]:.7g}"
        is_active = bool(price.slack == 0 or price.price > 0)
        standing = Standing(price.name, condition, -price.slack, price.slack >= 0, is_active, is_flag=False)
        found.append(Limit(standing, price, price.value, is_bound=True))
    return found


def responses_of(result: OptimizeResult, subject: Subject) -> list[Response]:
    """A constraint stands for its side that is no number. Of two rows that say the same, one is kept."""
    table, space = result.sensitivities, problem_of(result).space
    columns = np.flatnonzero(np.isfinite(table.slopes).any(axis=0)).tolist()
    evaluated = standings(result, subject.constraints)[: len(result.constraints)]
    constraints = {f"constraint {i}": each for i, each in enumerate(evaluated)}
    found: list[Response] = []
    for row, name in enumerate(table.outputs):
        limit, sign = 0.0, 1.0
        if standing := constraints.get(name):
            name, (limit, sign) = standing.name, standing.limit or (limit, sign)
        if np.isnan(table.slopes[row]).all() or (standing and standing.is_flag):
            continue
        figures = {
            space.label(i): Figure(
                0 + sign * float(table.slopes[row, i]),
                float(table.errors[row, i]),
                bool(table.reliable[row, i]),
                table._describe(row, i, sign),
            )
            for i in columns
        }
        response = Response(name, limit + sign * float(table.values[row]), figures)
        twin = next((i for i, each in enumerate(found) if each.says_the_same(response)), None)
        if twin is None:
            is_taken = any(each.name == name for each in found)
            found.append(replace(response, name=f"{name} (output)") if is_taken else response)
        elif name.isidentifier():  # An output has a unit, and a spelled-out expression is no better a name.
            found[twin] = response
    return found


def limits_section(result: OptimizeResult, subject: Subject) -> Iterator[Html]:
    limits = limits_of(result, subject)
    if all(each.is_bound and not each.standing.is_active for each in limits):
        return
    limits.sort(key=lambda each: (each.is_bound, each.is_bound and not each.standing.is_active))
    rows = [
        [
            tag("div", each.standing.name, tag("small", each.standing.condition)),
            _state(each.standing),
            *each.cells,
        ]
        for each in limits
    ]
    header = ["Limit", "At the best design", "Value", "Price", "Gain if eased by 1%"]
    if not any(row[-1] for row in rows):
        header, rows = header[:-1], [row[:-1] for row in rows]
    count = sum(not each.is_bound or each.standing.is_active for each in limits)
    yield tag("h2", "Constraints and bounds")
    yield tag(
        "p",
        "An active limit is just met. " * any(each.standing.is_active for each in limits),
        result.prices.message,
    )
    table = Table(header, [*rows[:count], *shortened(rows[count:])], numeric=(2, 3, 4))
    yield table.scrolling()


def sensitivities_section(result: OptimizeResult, subject: Subject) -> Iterator[Html]:
    """At a free minimum, the objective alone has no slope to show."""
    if not (responses := responses_of(result, subject)) or not (responses[1:] or result.active_linear):
        return
    header = ["Output", "Value", *map(subject.with_unit, responses[0].figures)]
    rows = [
        [subject.with_unit(each.name), f"{each.value:.6g}", *(cell.text for cell in each.figures.values())]
        for each in responses
    ]
    yield tag("h2", "Sensitivities")
    yield tag("p", result.sensitivities.message)
    yield Table(header, shortened(rows), numeric=range(1, len(header))).scrolling()


def _state(limit: Standing) -> str:
    if not limit.is_met:
        return tag("strong", f"broken by {limit.excess:.3g}")
    if limit.is_active:
        return tag("strong", "active")
    spare = tag("span", f"{-limit.excess:.3g}", class_="word")  # A browser would break 1e-06 at its sign.
    return "met" if limit.is_flag else tag("span", "met, with ", spare, " to spare")
