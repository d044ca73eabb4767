"""What a PEST control file says, in the classic layout or in version 2."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

from vrpopt.simulator.errors import StudyError, excerpt
from vrpopt.simulator.formats.pest.lines import Line
from vrpopt.simulator.formats.pest.sections import Row, Sections

TRANSFORMS = ("none", "log", "fixed", "tied")

_PARAMETER = (
    "parnme",
    "partrans",
    "parchglim",
    "parval1",
    "parlbnd",
    "parubnd",
    "pargp",
    "scale",
    "offset",
    "dercom",
)
_OBSERVATION = ("obsnme", "obsval", "weight", "obgnme")
_EQUATION = ("pilbl", "equation", "weight", "obgnme")
_FILES = ("pest_file", "model_file")
# The settings of the classic layout that matter here, by section and line.
_POSITIONS = {
    "control data": {0: ("rstfle", "pestmode"), 2: ("ntplfle",), 6: ("noptmax",)},
    "regularization": {
        0: ("phimlim", "phimaccept"),
        1: ("wfinit", "wfmin", "wfmax"),
        2: ("wffac", "wftol", "iregadj"),
    },
}
_TERM = re.compile(
    r"\s*(?P<sign>[+-]?)\s*(?P<factor>[+-]?[\d.]+(?:[ed][+-]?\d+)?)\s*\*\s*"
    r"(?:log\s*\(\s*(?P<logged>[^\s()]+)\s*\)|(?P<name>[^\s*]+?)(?=\s|$|[+-][\d.]+(?:[ed][+-]?\d+)?\s*\*))"
)


class Parameter(NamedTuple):
    name: str
    transform: str
    start: float
    lower: float
    upper: float
    group: str
    scale: float
    offset: float
    command: float  # the number of the one that PEST runs for its derivatives
    parent: str | None
    deviation: float | None  # of its prior
    line: Line

    @property
    def is_adjustable(self) -> bool:
        return self.transform in ("none", "log")


class Observation(NamedTuple):
    name: str
    value: float
    weight: float
    group: str
    line: Line
    less_than: float | None = None
    greater_than: float | None = None


class Term(NamedTuple):
    factor: float
    parameter: str
    is_log: bool

    def at(self, value: float) -> float:
        return self.factor * (math.log10(value) if self.is_log else value)


class Equation(NamedTuple):
    """An article of prior information."""

    name: str
    value: float
    weight: float
    group: str
    line: Line
    terms: tuple[Term, ...]


class FilePair(NamedTuple):
    pest_file: str
    model_file: str
    line: Line


@dataclass(frozen=True)
class Control:
    """Names are in small letters.

    Attributes:
        settings: The line of each setting and `++` option, with the value as its text.
        sections: The line that opens each.
        covariances: The lines that give an observation group a covariance matrix.
        columns: Those that the tables of parameters and observations fill.
        tables: The external files.
    """

    path: Path
    parameters: dict[str, Parameter]
    observations: dict[str, Observation]
    equations: dict[str, Equation]
    commands: list[Line]
    templates: list[FilePair]
    instructions: list[FilePair]
    settings: dict[str, Line]
    sections: dict[str, Line]
    covariances: list[Line]
    columns: dict[str, set[str]]
    tables: list[Path]

    @property
    def adjustable(self) -> list[Parameter]:
        return [each for each in self.parameters.values() if each.is_adjustable]

    def number(self, setting: str, default: float) -> float:
        line = self.settings.get(setting)
        return default if line is None else line.parse(setting, line.text)

    def flag(self, setting: str) -> bool:
        return setting in self.settings and self.settings[setting].text.lower() in ("true", "t", "1", "1.0")


def read_control(path: Path) -> Control:
    sections = Sections(path)
    settings = _read_settings(sections)
    rows = list(sections.rows("parameter data", _PARAMETER))
    observed = list(sections.rows("observation data", _OBSERVATION))
    templates, instructions = _read_files(sections, settings)
    control = Control(
        path,
        _by_name(_read_parameters(rows)),
        _by_name(map(_read_observation, observed)),
        _by_name(_read_equations(sections)),
        sections.lines("model command line"),
        templates,
        instructions,
        settings,
        sections.headings,
        [row.line for row in sections.rows("observation groups", ("obgnme",)) if _has_covariance(row)],
        {"parameter": _columns(rows), "observation": _columns(observed)},
        sections.tables,
    )
    for what, found in [("parameter", control.parameters), ("observation", control.observations)]:
        if not found:
            raise StudyError(f"{path} has no {what} data")
    return control


def _columns(rows: list[Row]) -> set[str]:
    return {column for row in rows for column in row.cells}


def _has_covariance(row: Row) -> bool:
    """In the classic layout the file's name follows the group's, or its own target does."""
    if len(row.cells) > 1 or "," in row.line.text:
        return "covfle" in row.cells
    return any(not re.fullmatch(r"[\d.eEdD+-]+", word) for word in row.line.words[1:])


def _read_settings(sections: Sections) -> dict[str, Line]:
    settings: dict[str, Line] = {}
    for section, positions in _POSITIONS.items():
        lines = sections.lines(section)
        if section in sections.headings and len(lines) <= max(positions):
            raise sections.headings[section].error(f"this section needs {max(positions) + 1} lines or more")
        for place, names in positions.items() if lines else ():
            pairs = zip(names, lines[place].words, strict=False)
            settings |= {name: lines[place]._replace(text=word) for name, word in pairs}
    for line in sections.lines("control data keyword"):
        name, *value = line.text.split(maxsplit=1)
        if not value:
            raise line.error(f"{name} has no value")
        settings[name.lower()] = line._replace(text=value[0])
    return settings | sections.options


class _Named(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def line(self) -> Line: ...


T = TypeVar("T", bound=_Named)


def _by_name(items: Iterable[T]) -> dict[str, T]:
    named: dict[str, T] = {}
    for item in items:
        if named.setdefault(item.name, item) is not item:
            raise item.line.error(f"{item.name} is in line {named[item.name].line.number} already")
    return named


def _optional(row: Row, column: str) -> float | None:
    return row.number(column) if column in row.cells else None


def _read_parameters(rows: list[Row]) -> Iterator[Parameter]:
    def is_tie(row: Row) -> bool:
        return len(row.line.words) == 2 and row.name("partrans", "none") not in TRANSFORMS

    parents = {row.name("parnme"): row.name("partrans") for row in rows if is_tie(row)}
    for row in (row for row in rows if not is_tie(row)):
        name, transform = row.name("parnme"), row.name("partrans")
        if transform not in TRANSFORMS:
            raise row.line.error(f"PARTRANS must be one of {', '.join(TRANSFORMS)}, not {transform!r}")
        yield Parameter(
            name,
            transform,
            row.number("parval1"),
            row.number("parlbnd"),
            row.number("parubnd"),
            row.name("pargp", "none"),
            row.number("scale", 1.0),
            row.number("offset", 0.0),
            row.number("dercom", 1.0),
            (parents.get(name) or row.name("partied", "") or None) if transform == "tied" else None,
            _optional(row, "standard_deviation"),
            row.line,
        )


def _read_observation(row: Row) -> Observation:
    name, group, limits = row.name("obsnme"), row.name("obgnme", "obgnme"), ("less_than", "greater_than")
    value, weight = row.number("obsval"), row.number("weight")
    return Observation(name, value, weight, group, row.line, *(_optional(row, each) for each in limits))


def _read_equations(sections: Sections) -> Iterator[Equation]:
    joined: list[Line] = []
    for line in sections.lines("prior information"):
        if line.text.startswith("&") and joined:
            joined[-1] = joined[-1]._replace(text=f"{joined[-1].text} {line.text[1:]}")
        else:
            joined.append(line)
    rows = []
    for line in joined:
        if not (found := re.fullmatch(r"(\S+)\s+(.*=\s*\S+)\s+(\S+)\s+(\S+)", line.text)):
            raise line.error("prior information must be a name, an equation, a weight and a group")
        rows.append(Row(line, dict(zip(_EQUATION, found.groups(), strict=True))))
    for row in (*rows, *sections.external_rows("prior information", _EQUATION)):
        left, _, right = row.name("equation").partition("=")
        value, terms = row.line.parse("the right side", right), tuple(_read_terms(row.line, left.rstrip()))
        yield Equation(row.name("pilbl"), value, row.number("weight"), row.name("obgnme"), row.line, terms)


def _read_terms(line: Line, left: str) -> Iterator[Term]:
    end = 0
    while not end or end < len(left):
        if not (term := _TERM.match(left, end)):
            raise line.error(f"{excerpt(left[end:])!r} is not a term such as 1.0 * k or - 2.0 * log(k)")
        factor = line.parse("a factor", term["factor"]) * (-1 if term["sign"] == "-" else 1)
        yield Term(factor, term["logged"] or term["name"], bool(term["logged"]))
        end = term.end()


def _read_files(sections: Sections, settings: dict[str, Line]) -> tuple[list[FilePair], list[FilePair]]:
    def pairs(section: str) -> list[FilePair]:
        first, second = _FILES
        return [
            FilePair(row.text(first), row.text(second), row.line) for row in sections.rows(section, _FILES)
        ]

    both, count = pairs("model input/output"), 0
    if both and "ntplfle" in settings:
        count = int(settings["ntplfle"].parse("NTPLFLE", settings["ntplfle"].text))
    elif both:
        count = sum(pair.pest_file.lower().endswith(".tpl") for pair in both)
    return both[:count] + pairs("model input"), both[count:] + pairs("model output")
