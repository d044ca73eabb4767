"""The parts of the report on what a fit leaves open: the posterior, the forecasts and the validation."""

from __future__ import annotations

import math
from collections.abc import Iterator

from scipy.optimize import OptimizeResult

from vrpopt.history import problem_of
from vrpopt.inference.posterior import format_interval
from vrpopt.report.figures import corner_figure, curve_figures
from vrpopt.report.intervals import Intervals
from vrpopt.report.subject import FittedCurve, Subject
from vrpopt.text.layout import MOST_LISTED, Table
from vrpopt.text.markup import Html, tag

_LITTLE = 0.8  # An interval that keeps this share of its prior's width owes little to the data.


def posterior(result: OptimizeResult, subject: Subject, intervals: Intervals) -> Iterator[Html | None]:
    space, narrowing = problem_of(result).space, intervals.narrowing()
    if intervals.is_linear and not (narrowing and problem_of(result).prior):
        return
    yield tag("h2", "What the data leave open")
    if intervals.caveat:
        yield tag("p", tag("strong", intervals.caveat))
    if not intervals.is_linear:
        yield tag("p", result.posterior.message, class_="aside")
    order = [
        *narrowing,
        *(i for i in space.free.tolist() if i not in narrowing and i not in space.catalogues),
    ]
    rows = []
    for i in order[:MOST_LISTED]:
        share = narrowing.get(i)
        bar = None if share is None else tag("span", class_="bar", style=f"width:{1 - share:.1%}")
        kept = "" if share is None else f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"
        rows.append(
            [
                tag("div", subject.with_unit(space.label(i)), bar),
                *format_interval(*intervals.variables[i]),
                kept,
            ]
        )
    header = ["Parameter", "2.5%", "97.5%", "Of the prior's width"]
    yield Table(header, rows, numeric=(1, 2, 3)).scrolling(ranked=True)
    vague = sum(share > _LITTLE for share in narrowing.values())
    yield tag(
        "p",
        "The longer a parameter's bar, the more the data have narrowed it. Without a prior its bounds count "
        "as one.",
        f" These are the first {MOST_LISTED} of {len(order)}." * (len(order) > MOST_LISTED),
        f" The data say little about {vague} of them." * bool(vague),
        class_="aside",
    )
    if not intervals.is_linear:
        yield corner_figure(space, result.posterior.samples, order)


def forecasts(subject: Subject, intervals: Intervals) -> Iterator[Html | None]:
    if not subject.forecasts:
        return
    yield tag("h2", "Forecasts")
    yield tag("p", "They are simulated, and not fitted. ", tag("strong", intervals.caveat))
    if numbers := [each for each in subject.forecasts if each.is_reading]:
        rows = [[subject.with_unit(each.name), *_forecast(each, intervals)] for each in numbers]
        header = ["Forecast", "At the best fit", "2.5%", "97.5%"]
        yield Table(header, rows, numeric=(1, 2, 3)).scrolling()
    yield curve_figures([each for each in subject.forecasts if not each.is_reading], intervals)


def validation(subject: Subject, intervals: Intervals) -> Iterator[Html | None]:
    if not subject.validation:
        return
    yield tag("h2", "Validation")
    yield tag(
        "p",
        "The fit has not seen these measurements. If the model and sigma are right, about 95% of them lie "
        "within the band, once that is widened by their own sigma. ",
        tag("strong", intervals.caveat),
    )
    rows = [
        [each.name, str(len(each.residuals)), each.sized(each.rms), _share(intervals.share_within(each))]
        for each in subject.validation
    ]
    header = ["Curve", "Points", "RMS residual", "Within"]
    yield Table(header, rows, numeric=(1, 2, 3)).scrolling()
    yield curve_figures([each for each in subject.validation if not each.is_reading], intervals)


def _forecast(curve: FittedCurve, intervals: Intervals) -> list[str]:
    value, ends = float(curve.fitted[0]), intervals.band(curve)[0].tolist()
    return (
        format_interval(value, *ends)
        if all(map(math.isfinite, ends))
        else [f"{value:.6g}", *format_interval(*ends)]
    )


def _share(share: float | None) -> str:
    return "needs a sigma" if share is None else f"{share:.0%}"
