"""Text in which `{{name}}` or `{{name:format}}` stands for a variable's value."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from vrpopt.simulator.errors import EvaluationFailed
from vrpopt.simulator.files import text
from vrpopt.simulator.files.numerals import parse_number
from vrpopt.simulator.names import find_name

# An int is the value of an integer variable, and is written without a decimal point.
Point = dict[str, float]

_PLACEHOLDER = re.compile(r"\{\{(?P<name>[^{}:\r\n]{1,200})(?::(?P<format>[^{}\r\n]{0,20}))?\}\}")
_FORMAT = re.compile(r"[<>^]?[+\- ]?#?0?\d{0,3}(?:\.\d{1,3})?[eEfFgG]?|[<>^]?[+\- ]?0?\d{0,3}d")


@dataclass(frozen=True)
class Field:
    name: str
    format: str

    def write(self, value: float) -> str:
        if self.format.endswith("d"):
            return format(round(value), self.format)
        written = format(float(value) if "." in self.format else value, self.format)
        # YAML takes 1e-09 for text, and Fortran's formats put a decimal point of their own into it.
        return written if self.format or "." in written else written.replace("e", ".0e")

    def overflows(self, value: float) -> bool:
        """Whether `value` would shift what follows it. A width that not even 1 fits is no such limit."""
        width = re.search(r"(?<![.\d])\d+", self.format)
        return width is not None and len(self.write(1)) == int(width[0]) < len(self.write(value))

    def round(self, value: float) -> float:
        return type(value)(parse_number(self.write(value)))


class Template:
    """Double braces around anything but a variable's name are the simulator's own, and stay."""

    def __init__(self, source: str, variables: Collection[str]) -> None:
        self.source = source
        self.fields: list[Field] = []
        self.unknown_names: list[str] = []  # they look like placeholders, and may be mistyped
        self._literals: list[str] = []
        end = 0
        for match in _PLACEHOLDER.finditer(source):
            typed = text.encode_verbatim(match["name"], "utf-8").decode("utf-8", text.WESTERN).strip()
            name = find_name(typed, variables)
            if name is None:
                if typed.isidentifier() and typed not in self.unknown_names:
                    self.unknown_names.append(typed)
                continue
            number_format = (match["format"] or "").rstrip()
            if not _FORMAT.fullmatch(number_format):
                raise ValueError(
                    f"{number_format!r} in {match[0]} is not a format for a number, such as .6e, 10.4f or d"
                )
            self._literals.append(source[end : match.start()])
            self.fields.append(Field(name, number_format))
            end = match.end()
        self._ending = source[end:]

    def render(self, point: Mapping[str, float]) -> str:
        pairs = zip(self._literals, self.fields, strict=True)
        return "".join(literal + field.write(point[field.name]) for literal, field in pairs) + self._ending


def round_to_fields(value: float, fields: Sequence[Field], lower: float, upper: float) -> float:
    """A number near `value` and within the bounds, which every one of `fields` writes exactly."""

    def rounded(number: float) -> float:
        for field in fields:
            number = field.round(number)
        return number

    result = rounded(value)
    inwards = value - result
    # Where rounding crosses a bound, push the value away from it until it rounds the other way.
    while inwards and (result < lower if inwards > 0 else result > upper):
        result = rounded(value + inwards)
        inwards *= 2
    if not lower <= result <= upper or any(field.round(result) != result for field in fields):
        name = fields[0].name
        raise EvaluationFailed(
            f"format of {name} too coarse",
            f"it can write no value of {name} near {value!r} within the bounds",
        )
    for field in fields:
        if field.overflows(result):
            raise EvaluationFailed(
                f"format of {field.name} too narrow", f"{field.write(result)} does not fit {field.format}"
            )
    return result
