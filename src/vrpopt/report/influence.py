"""The part of the report that says which variables matter, and which trade off."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.optimize import OptimizeResult

from vrpopt.curvature.uncertainty import correlation_of
from vrpopt.history import problem_of
from vrpopt.report.figures import figure
from vrpopt.text.layout import Table
from vrpopt.text.markup import Html, tag

_TEST_MOVE = 0.1  # in steps: short enough for the curvature to hold
_STRONG_CORRELATION = 0.8
_MOST_PAIRS = 5


def influence(result: OptimizeResult) -> Iterator[Html | None]:
    yield tag("h2", "Which variables matter")
    if result.hess is None:
        yield tag("p", "This takes the objective's curvature at the best design. ", result.hess_message)
        return
    ranking = _ranking(result)
    yield tag(
        "p",
        "How much worse the objective gets when a variable is moved a little from the best design, as the "
        "mean of a move up and a move down. Those at the top must be set most exactly.",
    )
    if not result.hess_reliable:
        yield tag("p", tag("strong", "These figures are a rough estimate, and may be far off."))
    yield tag("div", ranking.html(), class_="table ranked")
    notes = ["Each move is a tenth of the variable's first step in the search."]
    if len(ranking.rows) < len(result.hess):
        notes.append("Variables that are fixed, stepped or at a bound are left out.")
    if result.active or result.active_linear:
        notes.append("A move may also break an active constraint, which can matter more than these figures.")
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


def _trade_offs(result: OptimizeResult) -> Iterator[Html | None]:
    space = problem_of(result).space
    correlation = np.triu(np.nan_to_num(correlation_of(result.hess_inv)), 1)
    strong = np.argwhere(np.abs(correlation) >= _STRONG_CORRELATION).tolist()
    strong.sort(key=lambda pair: -abs(correlation[*pair]))
    yield tag("h3", "Trade-offs")
    pairs = [
        tag(
            "li",
            "Raising ",
            tag("strong", space.label(i)),
            f" can largely be made up for by {'raising' if correlation[i, j] > 0 else 'lowering'} ",
            tag("strong", space.label(j)),
            f" (correlation {correlation[i, j]:+.3f}).",
        )
        for i, j in strong[:_MOST_PAIRS]
    ]
    if pairs:
        yield tag("p", "For the objective alone, leaving the constraints aside:") if result.active else None
        yield tag("ul", *pairs)
    elif result.hess_reliable:
        yield tag("p", "No single variable can make up for much of a change in another.")
    else:
        yield tag("p", "The rough estimate shows none, though a measurement might.")
    yield figure(
        "correlations",
        result,
        "Correlations",
        "Among nearly equally good designs, a red pair rises together, in a blue pair one falls as the other "
        "rises, and a pale pair is unrelated.",
    )
