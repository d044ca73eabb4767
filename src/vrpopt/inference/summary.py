"""How a result reads in a terminal and in a notebook."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vrpopt.core.protocol import Array
from vrpopt.history import History
from vrpopt.inference.departures import as_lines, departures_of, tables
from vrpopt.inference.front import format_values
from vrpopt.inference.posterior import format_interval
from vrpopt.problem.space import Space
from vrpopt.stages.measurement.coordinates import at_bound
from vrpopt.text.layout import FEW, Table, counted, roughly, shortened, wrap
from vrpopt.text.markup import Html, tag


def as_text(result: Mapping[str, Any]) -> str:
    facts = _facts(result)
    width = max(map(len, facts))
    lines = [wrap(value, f"{name:>{width}}: ") for name, value in facts.items()]
    departures = departures_of(result)
    return "\n".join([*lines, "", *(as_lines(departures) if departures else [_variables(result).text()])])


def as_html(result: Mapping[str, Any], title: str | None = None) -> Html:
    left = "text-align:left"
    rows = [
        tag("tr", tag("th", name, style=left), tag("td", value, style=left))
        for name, value in _facts(result).items()
    ]
    heading = title and tag("p", tag("strong", title))
    parts = tables(departures) if (departures := departures_of(result)) else [_variables(result)]
    return tag("div", heading, tag("table", tag("tbody", *rows)), *(part.html() for part in parts))


def describe_range(space: Space, index: int) -> str:
    """The values that a variable may take."""
    variable, lower, upper = space.variables[index], space.lower[index], space.upper[index]
    if lower == upper:
        return "fixed"
    if index in space.catalogues:
        return f"{len(space.catalogues[index])} choices"
    if math.isfinite(lower):
        limits = f"{lower:.6g} to {upper:.6g}" if math.isfinite(upper) else f"at least {lower:.6g}"
    else:
        limits = f"at most {upper:.6g}" if math.isfinite(upper) else "above 0" if variable.log else "any"
    if variable.values:
        return f"{limits}, listed values"
    return f"{limits}, whole numbers" if variable.integer else limits


def describe_bounds(space: Space, x: Array) -> list[str]:
    """For each variable, the bound that it sits on."""
    sides = np.where(x - space.lower <= space.upper - x, "at lower bound", "at upper bound")
    return np.where(at_bound(space, x), sides, "").tolist()


def _facts(result: Mapping[str, Any]) -> dict[str, str]:
    """Under the names of the fields, leaving out those that have nothing to say."""
    facts = {
        "message": result["message"],
        "success": str(result["success"]),
        "status": str(result["status"]),
        "fun": format_values(result["fun"], 10),
        "nfev": str(result["nfev"]),
    }
    if result["history"]._problem.prior and result.get("misfit") is not None:
        facts["misfit"] = f"{result['misfit']:.10g}"
    if result["nfail"]:
        facts["nfail"] = str(result["nfail"])
    if result["history"]._problem.constraints:
        facts["maxcv"] = f"{result['maxcv']:.3g}"
    facts |= {name: str(result[name]) for name in ("active", "active_linear") if result[name]}
    if tolerances := getattr(result, "tolerances", None) if result["success"] else None:
        facts["tolerances"] = tolerances.message
    if (front := result.get("front")) is not None:
        compromise = "; x and fun are the one whose worst objective is best, by their ranges there"
        return facts | {"front": counted(len(front), "point") + compromise * (len(front) > 1)}
    if result["history"]._problem.is_global and (minima := result["minima"]):
        shown = [f"{each['fun']:.6g} (count {each['count']})" for each in minima[:FEW]]
        facts["minima"] = ", ".join(shown + ["..."] * (len(minima) > FEW))
    if result.get("remaining") is not None and not result["success"]:
        facts["remaining"] = f"about {roughly(result['remaining'])}"
    if result["noise"] is not None:
        facts |= {"fun_fit": f"{result['fun_fit']:.10g}", "noise": f"{result['noise']:.2g}"}
    if (posterior := result.get("posterior")) is not None:
        return facts | {"posterior": ("" if posterior.reliable else "Not reliable. ") + posterior.message}
    return facts | {"hess": result["hess_message"]}


def _variables(result: Mapping[str, Any]) -> Table:
    history: History = result["history"]
    space, values = history._problem.space, result["x"]
    x = np.frombuffer(space.read("x", values)[0][0])
    bounds = describe_bounds(space, x)
    for name in result.get("no_effect", ()):
        bounds[space.names.index(name) if space.names else name] = "no effect"
    rows: list[Sequence[str]] = [
        [space.label(i), space.show(i, x[i], 10), describe_range(space, i), bounds[i]] for i in range(space.n)
    ]
    if (posterior := result.get("posterior")) is None:
        return Table(["variable", "x", "range", ""], shortened(rows), numeric=(1,))
    ends = posterior._ends(0.95).tolist()
    rows = [[*row[:2], *format_interval(*ends[i]), *row[2:]] for i, row in enumerate(rows)]
    return Table(["variable", "x", "2.5%", "97.5%", "range", ""], shortened(rows), numeric=(1, 2, 3))
