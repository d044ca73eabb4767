"""How far a fit has moved its many variables from their prior: by group, and those that went furthest."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vrpopt.core.protocol import Array
from vrpopt.history import History
from vrpopt.stages.measurement.coordinates import at_bound
from vrpopt.text.layout import MOST_LISTED, Table, shortened

FURTHEST = 10  # So many variables are named.
_NUMBERING = re.compile(r"[\W_]*\d.*", re.DOTALL)


class Departures:
    """A shift is a variable's distance from its prior's mean, in that prior's standard deviations.

    A variable that has no group is grouped by its name up to the first digit.
    """

    def __init__(self, history: History, groups: Mapping[str, str] | None = None) -> None:
        assert history._problem.prior is not None
        self._history, self._space, self._prior = history, history._space, history._problem.prior
        self._given = groups or {}

    @cached_property
    def members(self) -> dict[str, NDArray[np.intp]]:
        """Of each group, as places in the prior. If there are too many to read, the small ones become one."""
        places: dict[str, list[int]] = {}
        for place, name in enumerate(map(self._space.label, self._prior.indices.tolist())):
            places.setdefault(self._given.get(name) or _NUMBERING.sub("", name) or name, []).append(place)
        if len(places) > MOST_LISTED:
            small = sorted(places, key=lambda group: -len(places[group]))[MOST_LISTED - 1 :]
            places[f"({len(small)} smaller groups)"] = [
                place for group in small for place in places.pop(group)
            ]
        return {group: np.array(own) for group, own in places.items()}

    def shifts(self, x: Array) -> Array:
        return (self._prior.coordinates(x) - self._prior.mean) / self._prior.deviations

    def rms_shifts(self, x: Array) -> dict[str, float]:
        squares = np.square(self.shifts(x))
        return {group: float(squares[own].mean() ** 0.5) for group, own in self.members.items()}

    def summary(self, samples: Array | None = None) -> dict[str, Any]:
        """At the best point, as JSON. `spread` is the share of the prior's that the `samples` keep."""
        space, indices = self._space, self._prior.indices
        x = np.frombuffer(self._history._told[self._history.best or 0].key)
        shifts, is_held, sizes = self.shifts(x), at_bound(space, x)[indices], self.rms_shifts(x)
        variances = None if samples is None else self.shifts(samples).var(axis=0, ddof=1)
        groups = {
            group: {
                "variables": len(own),
                "mean_shift": float(shifts[own].mean()),
                "rms_shift": sizes[group],
                "at_bounds": int(is_held[own].sum()),
                "spread": None if variances is None else float(variances[own].mean() ** 0.5),
            }
            for group, own in sorted(self.members.items(), key=lambda pair: -sizes[pair[0]])
        }
        furthest = {
            space.label(indices[i]): {"value": float(x[indices[i]]), "shift": float(shifts[i])}
            for i in np.argsort(-abs(shifts), kind="stable")[:FURTHEST].tolist()
        }
        lacking = np.setdiff1d(space.free, indices).tolist()
        return {
            "groups": groups,
            "furthest": furthest,
            "without_prior": {space.label(i): x[i].item() for i in lacking},
        }


def tables(summary: Mapping[str, Any]) -> tuple[Table, Table]:
    """That of the groups, and that of single variables."""
    groups = summary["groups"]
    has_spread = any(each["spread"] is not None for each in groups.values())
    rows = [
        [
            name,
            str(each["variables"]),
            f"{each['mean_shift']:+.2f}",
            f"{each['rms_shift']:.2f}",
            str(each["at_bounds"]),
        ]
        + ([f"{each['spread']:.0%}"] if has_spread else [])
        for name, each in groups.items()
    ]
    header = ["group", "variables", "mean shift", "RMS shift", "at bounds", *["spread kept"] * has_spread]
    singles = [
        [name, f"{each['value']:.7g}", f"{each['shift']:+.2f}"] for name, each in summary["furthest"].items()
    ]
    lacking = shortened(
        [[name, f"{value:.7g}", "no prior"] for name, value in summary["without_prior"].items()]
    )
    return (
        Table(header, rows, numeric=range(1, len(header))),
        Table(["variable", "value", "shift"], [*singles, *lacking], numeric=(1, 2)),
    )


def as_lines(summary: Mapping[str, Any]) -> list[str]:
    groups, singles = tables(summary)
    heading = "Shifts from the prior's mean, in its standard deviations:"
    return [heading, *_indented(groups), "The largest:", *_indented(singles)]


def departures_of(
    result: Mapping[str, Any], groups: Mapping[str, str] | None = None
) -> dict[str, Any] | None:
    """Their summary; None unless the result is of a fit with many variables."""
    history, posterior = result["history"], result.get("posterior")
    if not history._problem.in_subspace or history.best is None:
        return None
    return Departures(history, groups).summary(posterior and posterior.samples)


def _indented(table: Table) -> list[str]:
    return [f"  {line}" for line in table.text().splitlines()]
