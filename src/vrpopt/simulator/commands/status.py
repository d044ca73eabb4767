"""The state of a study, as data and as text."""

from __future__ import annotations

import collections
from collections.abc import Mapping
from typing import Any

from scipy.optimize import OptimizeResult

from vrpopt import Status
from vrpopt.history import cause_of, number_of
from vrpopt.inference.departures import as_lines, departures_of
from vrpopt.inference.front import describe_front
from vrpopt.inference.summary import describe_bounds
from vrpopt.optimizer import result_of
from vrpopt.report import Subject
from vrpopt.report.constraints import broken, standings
from vrpopt.report.fit import dependence, errors_of, goodness
from vrpopt.report.intervals import Intervals
from vrpopt.simulator.commands.failures import recent_failures
from vrpopt.simulator.commands.forecasts import format_intervals, summarize_intervals
from vrpopt.simulator.commands.front import format_front, summarize_front
from vrpopt.simulator.commands.prices import finite, format_prices, summarize_prices
from vrpopt.simulator.commands.subject import describe
from vrpopt.simulator.commands.tolerances import format_tolerances, summarize_tolerances
from vrpopt.simulator.store.session import StudySession
from vrpopt.simulator.workspace import Results, Workspace
from vrpopt.text.layout import counted, roughly, wrap
from vrpopt.text.markup import printable


def summarize(workspace: Workspace, results: Results, *, active: bool) -> dict[str, Any]:
    """What `vrpopt status --json` prints."""
    session, subject = results.session, describe(workspace, results, running=active)
    result = result_of(session)
    history = result.history
    causes = collections.Counter(cause_of(evaluation) for evaluation in history if evaluation.failed)
    message = result.message
    if active:
        message = "A run is under way."
        if history.best is not None:
            message = f"{message} {session.record.agreement.describe(history.best)}".strip()
        message += f" {describe_front(result.front, result.remaining)}" if result.front else ""
    elif history.best is None and result.status is Status.RUNNING:
        message = "No evaluation has given a value."
    is_measured = session.record.limits.measure_hess and "fit" not in session.fingerprint
    summary = {
        "title": subject.title,
        "active": active,
        "status": result.status.name,
        "message": message,
        "success": bool(result.success),
        "remaining": result.remaining,
        "edits": results.edits,
        "evaluations": len(history) + subject.set_aside,
        "set_aside": subject.set_aside,
        "failed": causes.total(),
        "pending": len(session.record.pending),
        "running": len(workspace.jobs.running()),
        "failures": dict(causes.most_common()),
        "warning": recent_failures(history),
        "hess_message": result.hess_message if is_measured else None,
        "units": dict(subject.units),
        "best": None,
        "minima": [
            {"objective": each.fun, "variables": each.x, "count": each.count, "converged": each.converged}
            for each in result.minima
        ],
        "fit": _summarize_fit(result, subject),
        "departures": departures_of(result, subject.groups),
        "front": summarize_front(result, subject),
        **summarize_prices(result, subject),
        "tolerances": summarize_tolerances(result, subject),
    }
    if history.best is not None:
        best = history[history.best]
        fact = None if (number := number_of(best)) is None else results.facts.get(number)
        binding = [
            each.name
            for each in standings(result, subject.constraints, subject.linear_constraints)
            if each.is_active
        ]
        bounds = describe_bounds(session.problem.space, history.x[history.best])
        summary["best"] = {
            "evaluation": number,
            "objective": best.fun.tolist() if subject.objectives else best.fun,
            "variables": best.x,
            "at_bounds": {name: side for name, side in zip(best.x, bounds, strict=True) if side},
            "outputs": best.notes.get("outputs", {}),
            "defined": best.notes.get("defined", {}),
            "violation": float(result.maxcv),
            "active_constraints": list(dict.fromkeys(binding)),
            "broken_constraints": broken(history, history.best, session.fingerprint),
            "folder": str(fact.folder) if fact and fact.folder and fact.folder.is_dir() else None,
        }
    return summary


def _summarize_fit(result: OptimizeResult, subject: Subject) -> dict[str, Any] | None:
    if not (subject.curves or subject.remark):
        return None
    bars = subject.remark or errors_of(result, subject)
    curves = {
        curve.name: {"measurements": len(curve.residuals), "rms": curve.rms} for curve in subject.curves
    }
    fit: dict[str, Any] = {
        "curves": curves,
        "errors": {},
        "in_words": {},
        "correlations": {},
        "undetermined": [],
        "reliable": False,
    }
    fit |= {"outlier": subject.outlier or None, "dependence": dependence(subject) or None}
    fit |= summarize_intervals(subject, Intervals(result, None if isinstance(bars, str) else bars))
    if isinstance(bars, str):
        return fit | {"message": bars}

    def by_name(values: Any) -> dict[str, float | None]:
        return dict(zip(bars.errors, map(finite, values), strict=True))

    return fit | {
        "errors": by_name(bars.errors.values()),
        "in_words": {name: bars._describe(name) for name in bars.errors},
        "correlations": {name: by_name(row) for name, row in zip(bars.errors, bars.correlation, strict=True)},
        "undetermined": [list(group) for group in bars.undetermined],
        "reliable": bool(bars.reliable),
        "message": f"{bars.message} {goodness(result, subject, bars)}",
    }


def format_summary(summary: Mapping[str, Any]) -> str:
    counts = "{evaluations} evaluations done, {failed} failed, {pending} pending, {running} running"
    counts += ", {set_aside} set aside" * bool(summary["set_aside"])
    lines = [summary["message"], counts.format(**summary)]
    lines += [f"  {count} × {cause}" for cause, count in summary["failures"].items()]
    if summary["warning"]:
        lines.append(wrap(summary["warning"], "Warning: "))
    if summary["front"]:
        lines += format_front(summary["front"])
    elif summary["remaining"] is not None and not summary["success"]:
        lines.append(f"The model sees about {roughly(summary['remaining'])} left to gain.")
    if best := summary["best"]:
        source = "an earlier result" if best["evaluation"] is None else f"evaluation {best['evaluation']}"
        remarks = dict(summary["units"])
        if fit := summary["fit"]:
            for name, words in fit["in_words"].items():
                remarks[name] = f"{remarks.get(name, '')} {words}".strip()
        for name, side in best["at_bounds"].items():
            remarks[name] = f"{remarks.get(name, '')} ({side})".strip()
        heading = (
            "No point is feasible. Objective of the closest"
            if best["broken_constraints"]
            else ("A compromise" if summary["front"] else "Best objective")
        )
        lines += [
            f"{heading}: {best['objective']!r} ({source})",
            *(
                as_lines(shifts)
                if (shifts := summary["departures"])
                else [format_values(best["variables"], remarks)]
            ),
        ]
        if outputs := best["outputs"] | best["defined"]:
            lines += ["Its outputs:", format_values(outputs, remarks)]
        if best["broken_constraints"]:
            lines.append(f"It breaks: {', '.join(best['broken_constraints'])}")
        if best["violation"]:
            lines.append(f"Largest violation of a constraint: {best['violation']:.3g}")
        if best["active_constraints"]:
            lines.append(f"Active constraints: {', '.join(best['active_constraints'])}")
        if best["folder"]:
            lines.append(f"Its folder: {best['folder']}")
    lines += format_prices(summary) + format_tolerances(summary["tolerances"])
    if summary["fit"]:
        lines.append(wrap(summary["fit"]["message"], "Errors: "))
        lines += format_intervals(summary["fit"] | ({"intervals": {}} if summary["departures"] else {}))
        lines += [
            wrap(text, "Warning: ") for key in ("outlier", "dependence") if (text := summary["fit"][key])
        ]
    if summary["hess_message"]:
        lines.append(f"Hessian: {summary['hess_message']}")
    if summary["edits"]:
        lines += ["These results are from before the study changed, and `vrpopt run` will score them anew:"]
        lines += [f"  {edit}" for edit in summary["edits"]]
    return printable("\n".join(lines))


def describe_changes(session: StudySession) -> list[str]:
    """What has become of the stored results, if the study has changed."""
    if not session.edits:
        return []
    reasons = collections.Counter(session.set_aside.values())
    return [
        "The study has changed:",
        *(f"  {edit}" for edit in session.edits),
        f"Scored {counted(len(session.record.told), 'stored evaluation')} anew.",
        *(f"Set aside {counted(count, 'evaluation')} {reason}." for reason, count in reasons.items()),
    ]


def format_values(values: Mapping[str, float], remarks: Mapping[str, str] | None = None) -> str:
    width, remarks = max(map(len, values)), remarks or {}
    return "\n".join(
        f"  {name:<{width}} = {value!r} {remarks.get(name, '')}".rstrip() for name, value in values.items()
    )
