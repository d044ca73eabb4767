"""The part of the report that says which variables matter, and which trade off."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.optimize import OptimizeResult

from vrpopt.core.protocol import Array
from vrpopt.history import problem_of
from vrpopt.inference.uncertainty import correlation_of
from vrpopt.problem.space import Space
from vrpopt.report.figures import figure
from vrpopt.text.layout import FEW, Table
from vrpopt.text.markup import Html, tag

_TEST_MOVE = 0.1  # in steps: short enough for the curvature to hold
_STRONG_CORRELATION = 0.8


def influence(result: OptimizeResult, *, is_held_back: bool) -> Iterator[Html | None]:
    """Only a measured curvature gives figures that a rerun confirms, and only where there is no slope."""
    yield tag("h2", "Which variables matter")
    if is_held_back or result.history.best != result.history._optimum:
        yield tag(
            "p",
            "Constraints hold this design back, so a move of one variable mostly breaks one of them or "
            "gives up some of the objective. What matters here is their prices, above.",
        )
        return
    if result.hess is None or not result.hess_reliable:
        yield tag(
            "p",
            "This takes a measurement of the objective's curvature at the best design. ",
            result.hess_message.removeprefix("A rough estimate. ").removeprefix("No estimate. "),
        )
        return
    ranking = _ranking(result)
    yield tag(
        "p",
        "How much worse the objective gets when a variable is moved a little from the best design, as the "
        "mean of a move up and a move down. Those at the top must be set most exactly.",
    )
    yield ranking.scrolling(ranked=True)
    notes = ["Each move is a tenth of the variable's first step in the search."]
    if len(ranking.rows) < len(result.hess):
        notes.append("Variables that are fixed, stepped or at a bound are left out.")
    notes += ["The figures come from the objective's curvature.", result.hess_message]
    yield tag("p", " ".join(notes), class_="aside")
    if result.hess_inv is not None and len(ranking.rows) > 1:
        yield from _trade_offs(result)


def _ranking(result: OptimizeResult) -> Table:
    problem, history = problem_of(result), result.history
    space, x = problem.space, history.x[history.best]
    moves = np.zeros(space.n)
    moves[space.free] = [float(f"{move:.2g}") for move in _TEST_MOVE * space.slopes(x)]
    alone = problem.sign * np.diag(result.hess) * moves**2 / 2
    order = sorted(np.flatnonzero(np.isfinite(alone)).tolist(), key=lambda i: -alone[i])
    rows = []
    for i in order:
        share = alone[i] / alone[order[0]] if alone[i] > 0 else 0
        name = tag("div", space.label(i), tag("span", class_="bar", style=f"width:{share:.1%}"))
        row = [name, f"±{moves[i]:g}", f"{alone[i]:.2g}" if alone[i] > 0 else "none seen"]
        if result.hess_inv is not None:
            variance = problem.sign * result.hess_inv[i, i]
            row.append(f"{moves[i] ** 2 / variance / 2:.2g}" if variance > 0 else "")
        rows.append(row)
    header = ["Variable", "Moved by", "Worse by", "If the others adapt"]
    return Table(header[: len(rows[0])], rows, numeric=(1, 2, 3))


def strong_pairs(space: Space, correlation: Array) -> list[Html]:
    """A list's item for each of the most strongly correlated pairs."""
    correlation = np.triu(np.nan_to_num(correlation), 1)
    strong = np.argwhere(np.abs(correlation) >= _STRONG_CORRELATION).tolist()
    strong.sort(key=lambda pair: -abs(correlation[*pair]))
    return [
        tag(
            "li",
            "Raising ",
            tag("strong", space.label(i)),
            f" can largely be made up for by {'raising' if correlation[i, j] > 0 else 'lowering'} ",
            tag("strong", space.label(j)),
            f" (correlation {correlation[i, j]:+.3f}).",
        )
        for i, j in strong[:FEW]
    ]


def _trade_offs(result: OptimizeResult) -> Iterator[Html | None]:
    yield tag("h3", "Trade-offs")
    if pairs := strong_pairs(problem_of(result).space, correlation_of(result.hess_inv)):
        yield tag("ul", *pairs)
    else:
        yield tag("p", "No single variable can make up for much of a change in another.")
    yield figure(
        "correlations",
        result,
        "Correlations",
        "Among nearly equally good designs, a red pair rises together, in a blue pair one falls as the other "
        "rises, and a pale pair is unrelated.",
    )
