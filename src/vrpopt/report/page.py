"""The report's sections, from top to bottom."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy.optimize import OptimizeResult

from vrpopt.history import Evaluation, cause_of, number_of, problem_of
from vrpopt.inference.departures import departures_of
from vrpopt.inference.summary import describe_bounds, describe_range
from vrpopt.inference.uncertainty import ErrorBars
from vrpopt.report import fit, forecasts, front
from vrpopt.report.choices import choices_section
from vrpopt.report.constraints import is_feasible, standings
from vrpopt.report.departures import departures_section
from vrpopt.report.figures import can_draw, figure
from vrpopt.report.influence import influence
from vrpopt.report.intervals import Intervals
from vrpopt.report.prices import limits_section, sensitivities_section
from vrpopt.report.style import STYLE
from vrpopt.report.subject import Subject
from vrpopt.report.tolerances import tolerances_section
from vrpopt.run.stopping import Status
from vrpopt.text.layout import FEW, LONGEST_MESSAGE, MOST_LISTED, Table, counted
from vrpopt.text.markup import Html, tag
from vrpopt.version import __version__

# Should some text ever get past the escaping, it can still neither run nor load anything.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"

_HEADLINES = {
    Status.RUNNING: "The run has not finished.",
    Status.TARGET: "The run reached its target.",
    Status.EXHAUSTED: "The run tried every allowed design.",
    Status.MAX_EVALS: "The run used up its budget, so a better design may exist.",
    Status.ALL_FAILED: "The run stopped because evaluations kept failing.",
    Status.INFEASIBLE: "The run found no design that meets the constraints.",
}
_CONVERGED = "The run converged: it finds no better design near this one."
_UNCONVERGED = "The run stopped without converging."


def render(result: OptimizeResult, subject: Subject) -> str:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("title", f"{subject.title}: optimization report"),
        tag("style", STYLE),
    )
    parts: list[Html | None] = [*_outcome(result, subject)]
    if result.front:
        parts += front.sections(result, subject)
    elif result.history.best is not None:
        parts += [
            *_findings(result, subject),
            *tolerances_section(result, subject),
            *_minima(result, subject),
        ]
    parts += [*_course(result), *_failures(result)]
    return f"<!DOCTYPE html>\n{tag('html', head, tag('body', tag('main', *parts)), lang='en')}\n"


def _findings(result: OptimizeResult, subject: Subject) -> list[Html | None]:
    limits = standings(result, subject.constraints, subject.linear_constraints)
    if problem_of(result).is_fit or subject.remark:
        bars = subject.remark or fit.errors_of(result, subject)
        intervals = Intervals(result, None if isinstance(bars, str) else bars)
        departures = departures_of(result, subject.groups)
        return [
            *(
                departures_section(result, departures)
                if departures
                else _design(result, subject, "The fitted parameters", intervals.bars)
            ),
            *choices_section(result),
            *forecasts.forecasts(subject, intervals),
            *fit.curves(subject, intervals),
            *forecasts.validation(subject, intervals),
            *(() if departures else forecasts.posterior(result, subject, intervals)),
            *(() if departures else fit.uncertainty(result, subject, bars)),
            *limits_section(result, subject),
        ]
    is_held_back = any(each.is_active or not each.is_met for each in limits)
    design = _design(result, subject, "The best design")
    if problem_of(result).signs:  # There is no front yet.
        return [*design, *limits_section(result, subject)]
    return [
        *design,
        *choices_section(result),
        *limits_section(result, subject),
        *sensitivities_section(result, subject),
        *influence(result, is_held_back=is_held_back),
    ]


def _outcome(result: OptimizeResult, subject: Subject) -> Iterator[Html]:
    problem, history = problem_of(result), result.history
    yield tag("h1", subject.title)
    yield tag(
        "p", f"Written by vrpopt {__version__} on {time.strftime('%Y-%m-%d at %H:%M %Z')}", class_="aside"
    )
    aim = [f"the {'lowest' if problem.sign > 0 else 'highest'} value of ", tag("strong", subject.objective)]
    yield tag(
        "p",
        "This is a search for ",
        *(front.aim(result, subject) if problem.signs else aim),
        f", over {counted(len(problem.space.free), 'variable')}. Each evaluation tries one design, that is, "
        "one value for every variable.",
    )
    headline = _HEADLINES.get(result.status, _CONVERGED if result.success else _UNCONVERGED)
    if problem.is_global and result.status in (Status.MAX_EVALS, Status.MAX_TIME):
        headline = "The run looked for the best of several designs until its budget was spent."
    if result.front and result.success and result.status is not Status.EXHAUSTED:
        headline = "The run converged: the trade-off hardly improves any more."
    message = result.message
    if subject.running:
        headline, message = "The run is under way.", "This page shows it as far as it had come."
    elif result.status is Status.RUNNING:
        message = "It has been interrupted, is out of time or waits for results. It can go on from here."
    good = result.success and not subject.running
    yield tag("div", tag("p", tag("strong", headline)), tag("p", message), class_=f"verdict{' good' * good}")

    figures = {}
    if problem.signs:
        figures["Designs on the front"] = str(len(result.front))
    elif history.best is not None and problem.in_subspace and result.misfit is not None:
        figures = {"Misfit": f"{result.misfit:.5g}", "With the prior": f"{result.fun:.5g}"}
    elif history.best is not None:
        figures["Best objective" if is_feasible(result) else "Objective, not feasible"] = f"{result.fun:.7g}"
        feasible = (
            told for told in history._entries() if not told.failed and history._rank(told)[:2] == (0, 0)
        )
        if first := next(feasible, None):
            figures["First feasible value" if problem.constraints else "First value"] = f"{first.fun:.7g}"
    figures |= {"Evaluations": str(result.nfev + subject.set_aside), "Failed": str(result.nfail)}
    if subject.set_aside:
        figures["Set aside by a change"] = str(subject.set_aside)
    yield tag("dl", *(tag("div", tag("dt", name), tag("dd", value)) for name, value in figures.items()))


def _design(
    result: OptimizeResult, subject: Subject, heading: str, bars: ErrorBars | None = None
) -> Iterator[Html]:
    problem, history = problem_of(result), result.history
    space, best, x = problem.space, history[history.best], history.x[history.best]
    yield tag("h2", heading)
    source = (
        "a result from before this run" if (number := number_of(best)) is None else f"evaluation {number}"
    )
    yield tag("p", f"These values come from {source}.", " Below each is its standard error." * bool(bars))
    if not is_feasible(result):
        yield tag("p", tag("strong", "It is not feasible."), " No design so far is, and this comes closest.")
    if result.noise is not None:
        yield tag(
            "p",
            f"The objective scatters by about {result.noise:.2g} between evaluations, so the best value may "
            f"be a lucky one. With the scatter smoothed out, the optimum is about {result.fun_fit:.7g}.",
        )
    bounds = describe_bounds(space, x)
    errors = [bars._describe(key) if bars else "" for key in space.names or range(space.n)]
    rows = [
        [
            subject.with_unit(space.label(i)),
            tag(
                "div",
                tag("strong", space.show(i, x[i], 7)),
                tag("small", ", ".join(filter(None, [bounds[i], errors[i]]))),
            ),
            space.show(i, space.start[i], 7),
            _unbroken_words(describe_range(space, i)),
        ]
        for i in range(space.n)
    ]
    yield Table(["Variable", "Best", "Start", "Allowed"], rows, numeric=(1, 2)).scrolling()
    if any(bounds):
        yield tag(
            "p", "Where a variable is at a bound, a wider range may give a better design.", class_="aside"
        )
    noted = [each for key in ("outputs", "defined") if isinstance(each := best.notes.get(key), dict)]
    if outputs := {name: value for each in noted for name, value in each.items()}:
        yield tag("h3", "Its outputs")
        rows = [
            [subject.with_unit(name), f"{value:.7g}" if isinstance(value, float) else str(value)]
            for name, value in outputs.items()
        ]
        yield Table(["Output", "Value"], rows, numeric=(1,)).scrolling()


def _minima(result: OptimizeResult, subject: Subject) -> Iterator[Html]:
    problem, shown = problem_of(result), result.minima[:FEW]
    if not (problem.is_global and shown):
        return
    yield tag("h2", f"The {'minima' if problem.sign > 0 else 'maxima'} found")
    yield tag(
        "p",
        "Each is a design that no small change improves. One that was reached often is easy to find. If the "
        "best was reached only once, a better one may well have been missed.",
    )
    rows = [
        ["Objective", *(f"{each.fun:.7g}" for each in shown)],
        ["Times reached", *(str(each.count) for each in shown)],
        ["Converged", *("yes" if each.converged else "roughly" for each in shown)],
    ]
    points = [np.frombuffer(problem.space.read("x", each.x)[0][0]) for each in shown]
    for i in problem.space.free.tolist():
        rows.append(
            [subject.with_unit(problem.space.label(i)), *(problem.space.show(i, x[i], 5) for x in points)]
        )
    columns = range(1, len(shown) + 1)
    yield Table(["Rank", *map(str, columns)], rows, numeric=tuple(columns)).scrolling()
    if len(result.minima) > len(shown):
        yield tag("p", f"These are the best {len(shown)} of {len(result.minima)}.", class_="aside")


def _course(result: OptimizeResult) -> Iterator[Html | None]:
    if not result.nfev:
        return
    yield tag("h2", "How the search went")
    if not can_draw():
        yield tag("p", "The plots are left out, since Matplotlib was not installed.")
    if problem_of(result).signs:
        yield from front.course(result)
        return
    if problem_of(result).in_subspace:
        caption = "The data's part of the objective. An ensemble's draws begin far from the fit."
        yield figure("progress", result, "Progress", caption)
        return
    yield figure(
        "progress",
        result,
        "Progress",
        "The best objective after each evaluation. Where the line has levelled off, more evaluations gained "
        "little. Values far worse than the rest are not shown.",
    )
    yield figure(
        "paths",
        result,
        "The variables",
        "Each has a lane that spans the range on its right; a dark edge is a bound. The line follows the "
        "best design, the dots are the values tried, and red ones failed.",
    )
    if len(problem_of(result).space.free) > 1 and len(result.history.spectra) > 1:
        yield figure(
            "spectrum",
            result,
            "What the search learned",
            "Each line is a combination of variables. The higher it lies, the more sharply the objective "
            "reacts to it, and the shorter the search's moves along it.",
        )


def _failures(result: OptimizeResult) -> Iterator[Html]:
    yield tag("h2", "Failed evaluations")
    if not result.nfail:
        yield tag("p", "None has failed.")
        return
    groups: dict[str, list[Evaluation]] = defaultdict(list)
    for index in result.history.failed.nonzero()[0].tolist():
        evaluation = result.history[index]
        groups[cause_of(evaluation)].append(evaluation)
    yield tag("p", f"{result.nfail} of {counted(result.nfev, 'evaluation')} gave no usable result.")
    ranked = sorted(groups.items(), key=lambda group: -len(group[1]))
    for cause, group in ranked[:MOST_LISTED]:
        yield tag("h3", f"{len(group)} × {cause}")
        if numbers := [str(number) for number in map(number_of, group) if number is not None]:
            more = f" and {len(numbers) - MOST_LISTED} more" if len(numbers) > MOST_LISTED else ""
            listed = ", ".join(numbers[:MOST_LISTED])
            yield tag("p", f"Evaluation{'s' * (len(numbers) > 1)} {listed}{more}", class_="aside")
        if message := next(filter(None, (evaluation.notes.get("message") for evaluation in group)), None):
            yield tag("pre", str(message)[:LONGEST_MESSAGE])
    if rest := ranked[MOST_LISTED:]:
        yield tag(
            "p",
            f"{sum(len(group) for _, group in rest)} more failed for {counted(len(rest), 'other cause')}.",
        )


def _unbroken_words(text: str) -> Html:
    """A browser would break a number such as 1e-06 at its sign."""
    return Html(" ".join(tag("span", word, class_="word") for word in text.split()))
