"""How the made parts would turn out, under a study's own names, for the report and the commands."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from scipy.optimize import OptimizeResult

from vrpopt.history import problem_of
from vrpopt.inference.tolerances import Spread, cells
from vrpopt.problem.tolerances import half_widths
from vrpopt.report.constraints import Standing, standings
from vrpopt.report.subject import Subject
from vrpopt.text.layout import Table, listing, shortened
from vrpopt.text.markup import Html, tag


def spreads_of(result: OptimizeResult, subject: Subject) -> list[tuple[Spread, str]]:
    """Each with its condition. A constraint stands for its side that is no number."""
    if not (spreads := result.tolerances.spreads):
        return []
    found = [(spreads[0], "")]
    constraints = standings(result, subject.constraints, subject.linear_constraints)
    for i, (spread, standing) in enumerate(zip(spreads[1:], constraints, strict=True)):
        # A study's linear row is the difference of its sides, less their constants.
        offset = (
            standing.excess - spread.design if standing.condition and i >= len(result.constraints) else 0.0
        )
        found.append((_in_own_terms(spread, standing, offset), standing.condition))
    return found


def _in_own_terms(spread: Spread, standing: Standing, offset: float) -> Spread:
    limit, sign = standing.limit or (0.0, 1.0)
    design, mean, *ends = (
        limit + sign * (each + offset) for each in (spread.design, spread.mean, spread.low, spread.high)
    )
    return replace(spread, name=standing.name, design=design, mean=mean, low=min(ends), high=max(ends))


def tolerances_section(result: OptimizeResult, subject: Subject) -> Iterator[Html]:
    if result.tolerances is None:
        return
    history, space = result.history, problem_of(result).space
    widths = half_widths(history._limits, history.x[history.best]).tolist()
    given = [
        f"{space.label(i)} ± {width:.3g} {subject.units.get(space.label(i), '')}".rstrip()
        for i, width in enumerate(widths)
        if width
    ]
    yield tag("h2", "Tolerances")
    yield tag("p", result.tolerances.message)
    rows = [
        [tag("div", spread.name, tag("small", condition)), *cells(spread)]
        for spread, condition in spreads_of(result, subject)
    ]
    if rows:
        header = ["", "At the design", "Standard deviation", "99% of parts", "Pass"]
        yield Table(header, shortened(rows), numeric=(1, 2, 3, 4)).scrolling()
    if given:
        aside = f"Each variable is taken to lie anywhere within its tolerance, by itself: {listing(given)}."
        yield tag("p", aside, class_="aside")
