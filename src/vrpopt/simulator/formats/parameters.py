"""Parameter files: JSON, and those that drivers written for Dakota and NOMAD expect."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from vrpopt.simulator.formats.templates import Point

STDOUT = "stdout.txt"
STDERR = "stderr.txt"


@dataclass(frozen=True)
class Request:
    """What a Dakota driver is told besides the point."""

    number: int
    responses: Sequence[str]
    components: Sequence[str] = ()
    driver: str = ""


def _json(point: Point, request: Request) -> str:
    return json.dumps(point, indent=2) + "\n"


def _nomad(point: Point, request: Request) -> str:
    return " ".join(map(str, point.values())) + "\n"


def _dakota_entries(point: Point, request: Request, quote: str = "") -> list[tuple[str, str, str]]:
    """The lines of Dakota's file: a value, its label in the standard form, and its label for APREPRO."""

    def count(items: Sequence[str] | Point, label: str, aprepro_label: str) -> tuple[str, str, str]:
        return str(len(items)), label, f"DAKOTA_{aprepro_label}"

    def entry(value: object, label: str) -> tuple[str, str, str]:
        return f"{value:.16e}" if isinstance(value, float) else str(value), label, label

    outputs, components = request.responses, request.components
    continuous = [name for name, value in point.items() if isinstance(value, float)]
    return [
        count(point, "variables", "VARS"),
        *(entry(quote + v + quote if isinstance(v, str) else v, name) for name, v in point.items()),
        count(outputs, "functions", "FNS"),
        *(entry(1, f"ASV_{i}:{name}") for i, name in enumerate(outputs, 1)),  # 1 asks for the value alone
        count(continuous, "derivative_variables", "DER_VARS"),
        *(entry(list(point).index(name) + 1, f"DVV_{i}:{name}") for i, name in enumerate(continuous, 1)),
        count(components, "analysis_components", "AN_COMPS"),
        *(entry(quote + part + quote, f"AC_{i}:{request.driver}") for i, part in enumerate(components, 1)),
        (str(request.number), "eval_id", "DAKOTA_EVAL_ID"),
        count((), "metadata", "METADATA"),
    ]


def _dakota(point: Point, request: Request) -> str:
    return "".join(f"{value:>43} {label}\n" for value, label, _ in _dakota_entries(point, request))


def _aprepro(point: Point, request: Request) -> str:
    entries = _dakota_entries(point, request, quote='"')
    return "".join(f"{'':20}{{ {label:<15} = {value:>23} }}\n" for value, _, label in entries)


@dataclass(frozen=True)
class Convention:
    """How one family of drivers is given its parameters, and where it leaves its results."""

    write: Callable[[Point, Request], str]
    file: str
    results: str = STDOUT
    arguments: tuple[str, ...] = ()  # appended to every step of the command
    objective_first: bool = False
    is_dakota: bool = False  # Its results may have labels, or begin with "fail".

    @property
    def environment(self) -> dict[str, str]:
        files = {"DAKOTA_PARAMETERS_FILE": self.file, "DAKOTA_RESULTS_FILE": self.results}
        return files if self.is_dakota else {}


_DAKOTA_FILES = ("params.in", "results.out")
_DAKOTA = Convention(_dakota, *_DAKOTA_FILES, _DAKOTA_FILES, objective_first=True, is_dakota=True)
CONVENTIONS = {
    "json": Convention(_json, "parameters.json"),
    "dakota": _DAKOTA,
    "aprepro": replace(_DAKOTA, write=_aprepro),
    "nomad": Convention(_nomad, "x.txt", arguments=("x.txt",), objective_first=True),
}
