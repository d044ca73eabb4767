"""Reading the pickles of release 0.1, which name its inner classes.

A pickle now names only `VRPOptimizer`, `History` and `Result`, and holds what a checkpoint does. An old one
is brought into that form here. Its classes load as bare records, whose problem and events are kept.
"""

from __future__ import annotations

import importlib
import sys
import types
from typing import Any

import numpy as np

from vrpopt.problem.variable import Variable
from vrpopt.run.stopping import Status

_EVENTS = {
    "Asked": "ask",
    "Told": "tell",
    "Abandoned": "abandon",
    "Started": "start",
    "Limits": "limits",
    "Converged": "converged",
    "Spectrum": "spectrum",
    "Measuring": "measuring",
    "Measured": "measured",
    "Saved": "save",
}

# What an old pickle can name, by module.
_CLASSES = {
    "axis": ["Axis", "SteppedAxis"],
    "constraints": ["Constraints"],
    "events": list(_EVENTS),
    "ledger": ["Ledger"],
    "methods.model.settings": ["ModelPursuit"],
    "methods.protocol": ["LinearRows", "Verdict"],
    "methods.pursuit.settings": ["RandomPursuit"],
    "problem": ["Problem"],
    "run": ["Run"],
    "space": ["Space"],
    "stopping": ["Status", "Stopping"],
    "variable": ["Variable"],
}
_UNCHANGED = {"Status": Status, "Variable": Variable}


class _Released:
    """Stands in for any class of the old release."""

    def __init__(self, *member: object) -> None:
        """A member of an enum is loaded by calling its class."""

    def __setstate__(self, state: Any) -> None:
        vars(self).update(state[1] if isinstance(state, tuple) else state)  # A class with slots gives a pair.


def provide_released_names() -> None:
    """Put a class under each old name that has none today."""
    for path, names in _CLASSES.items():
        try:
            module = importlib.import_module(f"vrpopt.{path}")
        except ModuleNotFoundError:
            module = sys.modules[f"vrpopt.{path}"] = types.ModuleType(f"vrpopt.{path}")
        for name in names:
            vars(module).setdefault(name, _UNCHANGED.get(name) or type(name, (_Released,), {}))


def upgrade_history(state: dict[str, Any]) -> dict[str, Any]:
    if "events" in state:
        return state
    return _contents(state["_problem"], [*state["_told"][: state["_length"]], *state["_spectra"]])


def upgrade_optimizer(state: dict[str, Any]) -> dict[str, Any]:
    """The method's old state is dropped, so it starts again from the evaluations."""
    if "events" in state:
        return state
    run, stopping = state["_run"], state["_stopping"]
    return _contents(run.problem, run.ledger.events) | {
        "fingerprint": state["_fingerprint"],
        "generator": run._rng.bit_generator.state,
        "waiting": run.ledger.waiting,
        "began": stopping._began,
        "forgiven": stopping._forgiven,
        "seeded": dict(state["_seeded"]),
        "attributes": {name: part for name, part in state.items() if not name.startswith("_")},
    }


def _contents(problem: Any, events: list[Any]) -> dict[str, Any]:
    space, constraints = problem.space, problem.constraints
    fields = ("start", "lower", "upper", "log", "integer", "values")
    identity = {
        "names": space.names,
        "variables": [{name: getattr(variable, name) for name in fields} for variable in space.variables],
        "maximize": problem.sign < 0,
        "constraints": ["==" if equal else "<=" for equal in constraints.equalities],
        "linear_constraints": constraints.linear and vars(constraints.linear),
    }
    tuning = {"step": [variable.step for variable in space.variables], "ctol": constraints.ctol}
    return {"problem": identity, "tuning": tuning, "events": [_record(event) for event in events]}


def _record(event: Any) -> dict[str, Any]:
    record = {"event": _EVENTS[type(event).__name__], **vars(event)}
    if "key" in record:
        record["x"] = np.frombuffer(record.pop("key")).tolist()
    return record
