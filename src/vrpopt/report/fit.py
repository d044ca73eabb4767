"""The parts of the report on a fit: its parameters with their errors, and its curves."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.special import chdtrc, ndtri

from vrpopt.history import problem_of
from vrpopt.inference.uncertainty import ErrorBars, error_bars
from vrpopt.report.figures import correlation_figure, curve_figures
from vrpopt.report.influence import strong_pairs
from vrpopt.report.intervals import Intervals
from vrpopt.report.subject import FittedCurve, Subject
from vrpopt.text.layout import Table, counted, listing
from vrpopt.text.markup import Html, tag

_IMPLAUSIBLE = 1e-3  # A misfit that chance gives more rarely than this speaks against the model or sigma.
_CORRELATED = 0.3  # Below this correlation of neighbouring residuals, errors are off by under a third.


def errors_of(result: OptimizeResult, subject: Subject) -> ErrorBars | str:
    """The error bars, or why there are none."""
    if problem_of(result).in_subspace and not result.history._measured:
        advice = "" if result.history._limits.posterior else " `posterior = true` gives an ensemble."
        return f"With so many parameters there are no standard errors.{advice}"
    try:
        return error_bars(result)
    except ValueError as error:
        if not result.success:
            return "There are no standard errors until the fit has converged."
        return f"There are no standard errors: {error}"


def goodness(result: OptimizeResult, subject: Subject, bars: ErrorBars) -> str:
    """A sentence on whether the residuals are as large as sigma says, or on where their size comes from."""
    if any(curve.sigma is None for curve in subject.curves):
        return "Not every curve has a sigma, so the size of the errors is estimated from the residuals."
    freedom, misfit = round(bars._spare), result.misfit
    if freedom < 1:
        return "There are no more measurements than parameters, so the quality of the fit cannot be judged."
    figure = f"The misfit is {misfit:.4g} for {counted(freedom, 'degree')} of freedom"
    factor = math.sqrt(misfit / freedom)
    chance = chdtrc(freedom, misfit)  # of a misfit at least this large
    if chance < _IMPLAUSIBLE:
        return (
            f"{figure}: the residuals are {factor:.2g} times what sigma allows. The model misses "
            "something or sigma is too small, and the standard errors are then too small as well."
        )
    if 1 - chance < _IMPLAUSIBLE:
        return f"{figure}: the residuals are only {factor:.2g} times sigma, which may be too large."
    return f"{figure}, which agrees with sigma."


def dependence(subject: Subject) -> str:
    """A warning, if neighbouring residuals follow each other too closely to be independent."""
    found: dict[str, float] = {}
    for curve in subject.curves:
        residuals = curve.residuals[np.argsort(curve.places, kind="stable")]
        if total := float(np.square(residuals := residuals - residuals.mean()).sum()):
            correlation = float(residuals[1:] @ residuals[:-1]) / total
            by_chance = -ndtri(_IMPLAUSIBLE / len(subject.curves)) / math.sqrt(len(residuals))
            found |= {curve.name: correlation} if correlation > max(by_chance, _CORRELATED) else {}
    if not found:
        return ""
    most = max(found.values())
    return (
        f"Neighbouring residuals of {listing(list(found))} follow each other (correlation {most:.2f}), so "
        f"they are not independent. Errors and intervals can be {math.sqrt((1 + most) / (1 - most)):.2g} "
        "times too narrow. Mend the model, thin the data, or raise sigma by that factor."
    )


def uncertainty(result: OptimizeResult, subject: Subject, bars: ErrorBars | str) -> Iterator[Html | None]:
    yield tag("h2", "How well the data determine them")
    if isinstance(bars, str):
        yield tag("p", bars)
        return
    space = problem_of(result).space
    if bars.undetermined:
        names = [
            [key if isinstance(key, str) else space.label(key) for key in group]
            for group in bars.undetermined
        ]
        yield tag("p", tag("strong", "The data leave these undetermined:"))
        yield tag(
            "ul",
            *(
                tag("li", ", ".join(group), " (only a combination is known)" * (len(group) > 1))
                for group in names
            ),
        )
    elif bars.reliable:
        yield tag("p", "The data determine every parameter that has a standard error above.")
    if not bars.reliable:
        yield tag("p", tag("strong", "Take these standard errors with care."))
    yield tag("p", bars.message, class_="aside")
    if subject.curves:
        yield tag("p", goodness(result, subject, bars))
    if np.isfinite(np.diag(bars.correlation)).sum() > 1:
        yield tag("h3", "Correlations")
        pairs = strong_pairs(space, bars.correlation)
        yield (
            tag("ul", *pairs)
            if pairs
            else tag("p", "No two of the determined parameters are strongly correlated.")
        )
        yield correlation_figure(space, bars.correlation)


def curves(subject: Subject, intervals: Intervals) -> Iterator[Html | None]:
    if not subject.curves:
        return
    yield tag("h2", "Measured and fitted")
    for warning in filter(None, [subject.outlier, dependence(subject)]):
        yield tag("p", tag("strong", warning))
    if readings := [each for each in subject.curves if each.is_reading]:
        rows = [
            [each.name, f"{each.measured[0]:.6g}", f"{each.fitted[0]:.6g}", each.sized(each.residuals[0])]
            for each in readings
            if each.measured is not None
        ]
        yield _table(["Reading", "Measured", "Fitted", "Residual"], rows)
    if drawn := [each for each in subject.curves if not each.is_reading]:
        yield from _drawn(drawn, intervals)


def _table(header: list[str], rows: list[list[str]]) -> Html:
    return Table(header, rows, numeric=(1, 2, 3)).scrolling()


def _drawn(curves: list[FittedCurve], intervals: Intervals) -> Iterator[Html | None]:
    sources = {curve.source for curve in curves}
    if len(sources) == 1:
        yield tag("p", f"The measurements come from {min(sources)}.")
    rows = [
        [
            tag("div", curve.name, tag("small", curve.source) if len(sources) > 1 else None),
            str(len(curve.residuals)),
            curve.sized(curve.rms),
            curve.sized(np.abs(curve.residuals).max()),
        ]
        for curve in curves
    ]
    yield _table(["Curve", "Points", "RMS residual", "Largest"], rows)
    if figures := curve_figures(curves, intervals):
        yield tag(
            "p",
            "Dots are measured, and the line joins the simulated values at the same places. The band is its "
            f"95% interval{', were the model linear' * intervals.is_linear}. Below each curve are its "
            "residuals. Where they form a pattern, the model misses something.",
            class_="aside",
        )
        yield figures
