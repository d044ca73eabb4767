"""The part of the report that says how the other choices did."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from scipy.optimize import OptimizeResult

from vrpopt.history import problem_of
from vrpopt.text.layout import FEW, Table
from vrpopt.text.markup import Html, tag


def choices_section(result: OptimizeResult) -> Iterator[Html]:
    space, history = problem_of(result).space, result.history
    places = space.free[list(space.choices)].tolist()
    if not places:
        return
    made, entries = [tuple(row) for row in history.x[:, places].tolist()], history._entries()
    ranks = {i: history._rank(told) for i, told in enumerate(entries) if not told.failed}
    best: dict[tuple[float, ...], int] = {}
    for i in sorted(ranks, key=lambda i: ranks[i]):
        if ranks[i][:2] == (0, 0):
            best.setdefault(made[i], i)
    if len(best) < 2:
        return
    counts = Counter(made)
    rows = [
        [
            *(space.show(place, row, 0) for place, row in zip(places, choice, strict=True)),
            f"{entries[i].fun:.7g}",
            str(counts[choice]),
        ]
        for choice, i in list(best.items())[:FEW]
    ]
    yield tag("h2", "The other choices")
    yield tag(
        "p",
        "Each row has the best feasible evaluation with those choices. The search leaves a choice once it is "
        "unlikely to win. So this is no ranking of the runners-up: these may come closer with more "
        "evaluations, and so may choices that are not listed.",
    )
    header = [*map(space.label, places), "Objective", "Evaluations"]
    yield Table(header, rows, numeric=(len(places), len(places) + 1)).scrolling()
