"""The report's section on the parameters of a fit that has too many to list."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from scipy.optimize import OptimizeResult

from vrpopt.history import number_of
from vrpopt.inference.departures import tables
from vrpopt.text.markup import Html, tag


def departures_section(result: OptimizeResult, summary: Mapping[str, Any]) -> Iterator[Html]:
    groups, singles = tables(summary)
    number = number_of(result.history[result.history.best])
    yield tag("h2", "The fitted parameters")
    yield tag(
        "p",
        f"These come from {'an earlier result' if number is None else f'evaluation {number}'}. A shift is a "
        "parameter's distance from its prior's mean, in standard deviations of that prior. A draw from the "
        "prior has an RMS shift of about 1.",
        " The spread kept is the ensemble's, over the prior's." * bool(result.posterior),
    )
    yield groups.scrolling()
    yield tag("h3", "The largest shifts")
    yield singles.scrolling()
    if posterior := result.posterior:
        yield tag("h2", "What the data leave open")
        yield tag("p", None if posterior.reliable else tag("strong", "Not reliable. "), posterior.message)
