"""Text in which `{{name}}`, `{{2 * name}}` or `{{name:format}}` stands for a number or a choice."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from vrpopt.simulator.errors import EvaluationFailed
from vrpopt.simulator.expressions.columns import catalogues_of, find_column
from vrpopt.simulator.expressions.parsing import Expression, Scope
from vrpopt.simulator.expressions.tree import Column, Node
from vrpopt.simulator.formats import text
from vrpopt.simulator.formats.numerals import parse_number
from vrpopt.simulator.names import find_name

# An int is the value of an integer variable, and is written without a decimal point. A str is a choice.
Point = dict[str, Any]

PLACEHOLDER = re.compile(r"\{\{(?P<name>[^{}:\r\n]{1,200})(?::(?P<format>[^{}\r\n]{0,20}))?\}\}")
_ARITHMETIC = re.compile(r"(?=.*[^\W\d])[\w\s.+\-*/^%(),]*[-+*/^%(][\w\s.+\-*/^%(),]*")
_LARGEST_WHOLE = 2**31  # A column with larger numbers counts nothing that a simulator reads as an integer.
_KEEP_WHOLE = frozenset(["+", "-", "*", "%", "negative", "abs", "maximum", "minimum"])
_FORMAT = re.compile(r"[<>^]?[+\- ]?#?0?\d{0,3}(?:\.\d{1,3})?[eEfFgG]?|[<>^]?[+\- ]?0?\d{0,3}d")
_TEXT_FORMAT = re.compile(r"[<>^]?(?:[1-9]\d{0,2})?s?")


@dataclass(frozen=True)
class Field:
    name: str
    format: str

    def write(self, value: float | str) -> str:
        if isinstance(value, str):
            return format(value, self.format)
        if self.format.endswith("d"):
            return format(round(value), self.format)
        written = format(float(value) if "." in self.format else value, self.format)
        # YAML takes 1e-09 for text, and Fortran's formats put a decimal point of their own into it.
        return written if self.format or "." in written else written.replace("e", ".0e")

    def check_width(self, value: float) -> None:
        """Fail if `value` would shift what follows it. A width that not even 1 fits is no such limit."""
        width = re.search(r"(?<![.\d])\d+", self.format)
        if width is not None and len(self.write(1)) == int(width[0]) < len(self.write(value)):
            raise EvaluationFailed(
                f"format of {self.name} too narrow", f"{self.write(value)} does not fit {self.format}"
            )

    def round(self, value: float) -> float:
        return type(value)(parse_number(self.write(value)))


class Template:
    """Double braces around anything but arithmetic on the variables are the simulator's own, and stay.

    Attributes:
        fields: Those that hold a variable by itself, which is a number.
        texts: The column of each field that holds a choice's name or other text, by the field's name.
        formulas: The expression of each other field, likewise.
        unknown_names: They look like placeholders, and may be mistyped.
    """

    def __init__(
        self, source: str, variables: Collection[str], definitions: Mapping[str, Expression] | None = None
    ) -> None:
        self.source = source
        self.formulas: dict[str, Expression] = {}
        self.texts: dict[str, Column] = {}
        self.unknown_names: list[str] = []
        self._parts: list[tuple[str, Field]] = []
        scope, end = (
            Scope(list(variables), definitions=definitions or {}, catalogues=catalogues_of(variables)),
            0,
        )
        for match in PLACEHOLDER.finditer(source):
            typed = text.encode_verbatim(match["name"], "utf-8").decode("utf-8", text.WESTERN).strip()
            name = (
                self._read_text(typed, scope)
                or find_name(typed, variables)
                or self._read_formula(typed, scope)
            )
            if name is None:
                continue
            number_format = (match["format"] or "").rstrip()
            if name in self.texts:
                _check_text_format(match[0], number_format, self.texts[name])
            elif not _FORMAT.fullmatch(number_format):
                raise ValueError(
                    f"{number_format!r} in {match[0]} is not a format for a number, such as .6e, 10.4f or d"
                )
            self._parts.append((source[end : match.start()], Field(name, number_format)))
            end = match.end()
        self._ending = source[end:]
        self.fields = [field for _, field in self._parts if field.name not in self.formulas | self.texts]

    @property
    def variables(self) -> set[str]:
        """Those that it writes, by themselves or in arithmetic."""
        plain = {field.name for field in self.fields} | {each.variable for each in self.texts.values()}
        return plain.union(*(each.names for each in self.formulas.values()))

    @property
    def columns(self) -> list[Column]:
        """Those of catalogues that it writes, likewise."""
        nodes = (node for each in self.formulas.values() for node in each.tree.walk())
        return [*self.texts.values(), *(node.value for node in nodes if node.op == "column")]

    def _read_text(self, typed: str, scope: Scope) -> str | None:
        whole = find_name(typed, scope.names)
        variable, _, heading = (whole, "", "") if whole else typed.partition(".")
        if (name := find_name(variable, scope.catalogues)) is None or _ARITHMETIC.fullmatch(heading):
            return None
        rows = scope.catalogues[name]
        names = tuple(rows)
        column = find_column(name, rows, heading.strip("`")) if heading else Column(name, "", names, names)
        if not isinstance(column.cells[0], str):
            return None
        self.texts[str(column)] = column
        return str(column)

    def _read_formula(self, typed: str, scope: Scope) -> str | None:
        if typed in self.formulas or typed in self.unknown_names:
            return typed if typed in self.formulas else None
        with contextlib.suppress(ValueError):
            formula = Expression(typed, scope)
            is_defined = any(any(text.find_label(name, typed)) for name in scope.definitions)
            if (formula.names or is_defined) and all(name in scope.numbers for name in formula.names):
                self.formulas[typed] = formula
                return typed
        if typed.isidentifier() or _ARITHMETIC.fullmatch(typed):
            self.unknown_names.append(typed)
        return None

    def render(self, point: Mapping[str, Any]) -> str:
        """Raises EvaluationFailed where arithmetic is undefined, or its value does not fit its field."""
        values = {**point, **{name: _work_out(formula, point) for name, formula in self.formulas.items()}}
        values |= {name: column.at(point) for name, column in self.texts.items()}
        for _, field in self._parts if self.formulas else ():
            if field.name in self.formulas:
                field.check_width(values[field.name])
        return (
            "".join(literal + field.write(values[field.name]) for literal, field in self._parts)
            + self._ending
        )


def _check_text_format(placeholder: str, written: str, column: Column) -> None:
    if not _TEXT_FORMAT.fullmatch(written):
        raise ValueError(f"{written!r} in {placeholder} is not a format for text, such as <12 or >8")
    longest = max(column.cells, key=len)
    if (width := re.search(r"\d+", written)) and len(longest) > int(width[0]):
        raise ValueError(f"{longest!r} does not fit {placeholder}")


def _work_out(formula: Expression, point: Mapping[str, float]) -> float:
    try:
        value = formula(point)
    except (ArithmeticError, ValueError) as error:
        raise EvaluationFailed(f"{{{{{formula.source}}}}} undefined", str(error)) from None
    return int(value) if _is_whole(formula.tree, point) else value


def _is_whole(node: Node, point: Mapping[str, float]) -> bool:
    """Whether it is a whole number for all values of the variables, and so is written without a point."""
    if node.op == "number":
        return bool(node.value.is_integer())
    if node.op == "name":
        return isinstance(point[node.value], int)
    if node.op == "column":
        return all(cell.is_integer() and abs(cell) < _LARGEST_WHOLE for cell in node.value.cells)
    if node.op in ("floor", "ceil"):
        return True
    return node.op in _KEEP_WHOLE and all([_is_whole(arg, point) for arg in node.args])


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
        field.check_width(result)
    return result
