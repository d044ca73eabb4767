"""The state of a study, as data and as text."""

from __future__ import annotations

import collections
from collections.abc import Mapping
from typing import Any

from vrpopt import Status, VRPOptimizer
from vrpopt.history import cause_of
from vrpopt.simulator.workspace import Workspace
from vrpopt.text.markup import printable


def summarize(workspace: Workspace, optimizer: VRPOptimizer, *, active: bool) -> dict[str, Any]:
    """What `vrpopt status --json` prints."""
    history, result = optimizer.history, optimizer.result
    causes = collections.Counter(cause_of(evaluation) for evaluation in history if evaluation.failed)
    message = result.message
    if active:
        message = "A run is under way."
    elif history.best is None and result.status is Status.RUNNING:
        message = "No evaluation has given a value."
    summary = {
        "active": active,
        "status": result.status.name,
        "message": message,
        "success": bool(result.success),
        "evaluations": len(history),
        "failed": causes.total(),
        "pending": len(optimizer.pending),
        "running": len(workspace.jobs.running()),
        "failures": dict(causes.most_common()),
        "hess_message": result.hess_message if optimizer._record.limits.measure_hess else None,
        "best": None,
    }
    if history.best is not None:
        best = history[history.best]
        folder = None if best.id is None else workspace.jobs.folder(best.id)
        description = workspace.description()
        binding = [description["constraints"][i][0] for i in result.active]
        binding += [description["linear constraints"][i][0] for i in result.active_linear]
        summary["best"] = {
            "evaluation": best.id,
            "objective": best.fun,
            "variables": best.x,
            "outputs": best.notes.get("outputs", {}),
            "violation": float(result.maxcv),
            "active_constraints": list(dict.fromkeys(binding)),
            "folder": str(folder) if folder and folder.is_dir() else None,
        }
    return summary


def format_summary(summary: Mapping[str, Any]) -> str:
    counts = "{evaluations} evaluations done, {failed} failed, {pending} pending, {running} running"
    lines = [summary["message"], counts.format(**summary)]
    lines += [f"  {count} × {cause}" for cause, count in summary["failures"].items()]
    if best := summary["best"]:
        source = "an earlier result" if best["evaluation"] is None else f"evaluation {best['evaluation']}"
        lines += [f"Best objective: {best['objective']!r} ({source})", format_values(best["variables"])]
        if best["outputs"]:
            lines += ["Its outputs:", format_values(best["outputs"])]
        if best["violation"]:
            lines.append(f"Largest violation of a constraint: {best['violation']:.3g}")
        if best["active_constraints"]:
            lines.append(f"Active constraints: {', '.join(best['active_constraints'])}")
        if best["folder"]:
            lines.append(f"Its folder: {best['folder']}")
    if summary["hess_message"]:
        lines.append(f"Hessian: {summary['hess_message']}")
    return printable("\n".join(lines))


def format_values(values: Mapping[str, float]) -> str:
    width = max(map(len, values))
    return "\n".join(f"  {name:<{width}} = {value!r}" for name, value in values.items())
