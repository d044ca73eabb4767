"""What can happen in a run. The list of its events is the run's whole record, in memory and on disk."""

from __future__ import annotations

import base64
import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from vrpopt.core.points import key_of
from vrpopt.core.protocol import Array, Verdict
from vrpopt.core.state import saved


@dataclass(slots=True)
class Asked:
    id: int
    key: bytes


@dataclass(slots=True)
class Told:
    id: int | None  # None for a point that was not asked
    key: bytes
    fun: float
    constraints: tuple[float, ...]
    notes: dict[str, Any] | None
    time: float
    failed: bool
    outputs: Array | None = None  # in their own shape, and read-only, so that all parts can share them
    values: tuple[float, ...] = ()  # of several objectives, of which `fun` is the first


def has_failed(fun: float, constraints: Iterable[float]) -> bool:
    return not (math.isfinite(fun) and all(map(math.isfinite, constraints)))


@dataclass(slots=True)
class Held:
    """The outputs of a pending point, kept because the function that combines them raised an exception."""

    id: int
    outputs: dict[str, Any]  # an encoded array
    constraints: list[float | str]
    notes: dict[str, Any] | None


@dataclass(slots=True)
class Abandoned:
    id: int


@dataclass(slots=True)
class Reserved:
    """Lower ids have been given to evaluations that this run has not asked for."""

    next_id: int


@dataclass(slots=True)
class Started:
    """The method begins, from the evaluations so far."""

    release: str
    tuning: dict[str, Any]
    generator: dict[str, Any]


@dataclass(slots=True)
class StoppingCriteria:
    max_evals: int | None = None
    target: float | None = None
    max_time: float | None = None
    measure_hess: bool = False
    posterior: bool = False
    tolerances: list[list[float]] | None = None  # a variable's index, its tolerance, and that as a share
    pass_rate: float | None = None
    misfit: float | str | None = None  # a target for the misfit: a number, or "sigma"


@dataclass(slots=True)
class Converged:
    verdict: str | None  # the name of a Verdict; None withdraws an earlier one
    no_effect: list[int] = dataclasses.field(default_factory=list)  # the variables whose moves showed none


@dataclass(slots=True)
class Rescaled:
    """The first steps were far off. Points before this id say nothing of the constraints' sizes."""

    first_id: int


@dataclass(slots=True)
class Spectrum:
    nfev: int
    eigenvalues: list[float]


@dataclass(slots=True)
class Measuring:
    """A measurement of the Hessian, or of a fit's Jacobian, begins, at the best point so far."""


@saved
@dataclass
class Measured:
    """What a measurement found at `x`: for the rows S of `steps`, `differences` is S H Sᵀ.

    It holds up to `radius` of those steps away. For a fit, H is 2 JᵀJ from the Jacobian J of the residuals.
    """

    x: list[float]
    steps: list[list[float]]
    differences: list[list[float]]
    radius: float
    outcome: str
    output_changes: dict[str, Any] | None = None  # for a fit: an encoded array, with a row for each step
    sensitivity: dict[str, Any] | None = None  # for a fit: the fields of a `Sensitivity`


@dataclass(slots=True)
class Sampling:
    """Evaluations go to the posterior from here on."""


@dataclass(slots=True)
class Sampled:
    """The models of a posterior after `nfev` evaluations, around the one at the index `fit`."""

    outcome: str
    fit: int
    nfev: int
    checks: int  # how many of these evaluations the models had predicted
    errors: list[list[float]]  # pairs of a count of evaluations and the intervals' estimated error then
    noise: float
    arrays: dict[str, Any]  # encoded


@dataclass(slots=True)
class ToleranceCheck:
    """Evaluations go to parts within the tolerances, until the event comes again as finished."""

    centre: int  # the index of the evaluation that was best at the beginning
    first: int  # the number of evaluations then
    allowed: list[float]  # up to which value each constraint counted as met then
    finished: bool = False
    design: int | None = None  # the index of the best design that has the pass rate asked for


@dataclass(slots=True)
class Saved:
    """Ends a file from `save`. Pending points are still in the user's hands, but for those `waiting`."""

    waiting: list[int]


Event: TypeAlias = (
    Asked
    | Told
    | Held
    | Abandoned
    | Reserved
    | Started
    | StoppingCriteria
    | Converged
    | Rescaled
    | Spectrum
    | Measuring
    | Measured
    | Sampling
    | Sampled
    | ToleranceCheck
    | Saved
)

_KINDS: dict[str, type[Event]] = {
    "ask": Asked,
    "tell": Told,
    "held": Held,
    "abandon": Abandoned,
    "reserved": Reserved,
    "start": Started,
    "limits": StoppingCriteria,
    "converged": Converged,
    "rescaled": Rescaled,
    "spectrum": Spectrum,
    "measuring": Measuring,
    "measured": Measured,
    "sampling": Sampling,
    "sampled": Sampled,
    "tolerance check": ToleranceCheck,
    "save": Saved,
}
_NAMES = {kind: name for name, kind in _KINDS.items()}

_STORED_FLOAT = np.dtype("<f8")


def json_numbers(numbers: Iterable[float]) -> list[float | str]:
    """JSON has no NaN or infinity, so these become the strings that `float` reads."""
    return [float(number) if math.isfinite(number) else str(number) for number in numbers]


def encode_array(array: Array) -> dict[str, Any]:
    """Exact, at half the size of decimal digits and many times their speed."""
    content = base64.b64encode(array.astype(_STORED_FLOAT, copy=False).tobytes())
    return {"shape": list(array.shape), "base64": content.decode()}


def decode_array(record: dict[str, Any]) -> Array:
    content = base64.b64decode(record["base64"], validate=True)
    return np.frombuffer(content, _STORED_FLOAT).astype(float, copy=False).reshape(record["shape"])


def encode(event: Event) -> dict[str, Any]:
    record: dict[str, Any] = {"event": _NAMES[type(event)]}
    if not isinstance(event, Asked | Told):
        return record | {field.name: getattr(event, field.name) for field in dataclasses.fields(event)}
    record |= {"id": event.id, "x": np.frombuffer(event.key).tolist()}
    if isinstance(event, Told):
        record["fun"], *constraints = json_numbers([event.fun, *event.constraints])
        if event.values:
            record["values"] = json_numbers(event.values)
        if constraints:
            record["constraints"] = constraints
        record["time"] = round(event.time, 3)
        if event.notes:
            record["notes"] = event.notes
        if event.outputs is not None:
            record["outputs"] = encode_array(event.outputs)
    return record


def decode(record: dict[str, Any], n: int, n_constraints: int) -> Event | None:
    """The inverse of `encode`; None for a kind of event that a later release has added.

    Raises KeyError, TypeError or ValueError for a damaged record.
    """
    kind = _KINDS.get(record["event"])
    if kind is None:
        return None
    if kind is Converged and record["verdict"] not in Verdict.__members__:
        return Converged(None)
    if kind not in (Asked, Told):
        names = (field.name for field in dataclasses.fields(kind))
        return kind(**{name: record[name] for name in names if name in record})
    x = np.array(record["x"], dtype=float)
    if x.shape != (n,) or not np.isfinite(x).all():
        raise ValueError(f"x is not {n} finite numbers")
    if kind is Asked:
        return Asked(int(record["id"]), key_of(x))
    constraints = tuple(map(float, record.get("constraints", ())))
    if len(constraints) != n_constraints:
        raise ValueError(f"there are not {n_constraints} constraints")
    fun, id, notes = float(record["fun"]), record["id"], record.get("notes")
    outputs = decode_array(record["outputs"]) if "outputs" in record else None
    failed, values = has_failed(fun, constraints), tuple(map(float, record.get("values", ())))
    return Told(id, key_of(x), fun, constraints, notes, record["time"], failed, outputs, values)
