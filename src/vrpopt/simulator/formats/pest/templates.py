"""PEST's template files, in which each field has a fixed width."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from vrpopt.simulator.errors import EvaluationFailed
from vrpopt.simulator.formats import text
from vrpopt.simulator.formats.pest.lines import MAX_BYTES, Line, header_mark
from vrpopt.simulator.formats.templates import Field, Template

_EXACT_WIDTH = 20  # So wide a field holds 14 digits or more, and its rounding is not worth recording.


def spell(value: float, width: int) -> str | None:
    """The most digits that fit. There is always a point, or Fortran's formats would put in their own."""
    if len(whole := repr(value)) <= width and "e" not in whole:
        return whole
    needed = len(whole.partition("e")[0].replace(".", "").strip("-0")) or 1
    for digits in range(min(needed, width - 1), 0, -1):
        mantissa, exponent = f"{value:#.{digits - 1}e}".split("e")
        forms = [f"{mantissa.rstrip('0')}e{int(exponent)}"]
        if abs(int(exponent)) < width:
            plain = f"{float(f'{mantissa}e{exponent}'):#.{max(digits - 1 - int(exponent), 0)}f}".rstrip("0")
            forms = [plain, *forms, re.sub(r"^(-?)0\.(?=\d)", r"\1.", plain)]
        for form in forms:
            if len(form) <= width:
                return form
    return None


@dataclass(frozen=True)
class ScaledField(Field):
    """The simulator gets the variable times `scale`, plus `offset`, in at most `width` characters."""

    width: int
    scale: float = 1.0
    offset: float = 0.0

    def write(self, value: Any) -> str:
        given = value if (self.scale, self.offset) == (1, 0) else value * self.scale + self.offset
        if (written := spell(given, self.width)) is None:
            raise EvaluationFailed(
                f"field of {self.name} too narrow", f"{given!r} does not fit {self.width} characters"
            )
        return written

    def check_width(self, value: float) -> None:
        self.write(value)

    def round(self, value: float) -> float:
        exact = value * self.scale + self.offset
        written = float(self.write(value))
        # Undoing the scale rounds too, and must not move a value that the field holds already.
        if abs(written - exact) <= 1e-15 * (abs(exact) + abs(self.offset)):
            return value
        return (written - self.offset) / self.scale


class Source(NamedTuple):
    """What fills the fields of one name: a variable, scaled. With `rounds`, it takes the value as written."""

    variable: str
    rounds: bool
    scale: float = 1.0
    offset: float = 0.0


class Gap(NamedTuple):
    before: str
    name: str  # in small letters
    width: int
    line: int


@dataclass(frozen=True)
class Form:
    """A template as it is read, before its names have a meaning."""

    path: Path
    source: str
    encoding: str
    gaps: list[Gap]
    ending: str

    def error(self, gap: Gap, problem: str) -> Exception:
        return Line(self.path, gap.line, "").error(problem)


def is_pest_template(path: Path) -> bool:
    return path.is_file() and bool(re.match(r"(?i)[pj]tf +[^\w\s] *\n", next(text.windows(path)).text))


def read_form(path: Path) -> Form:
    source, encoding = text.read_verbatim(path, MAX_BYTES)
    first, *lines = re.findall(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+", source) or [""]
    mark = header_mark(path, text.tidy(first), "ptf", "jtf")
    gaps, before = [], [text.BYTE_ORDER_MARK] * first.startswith(text.BYTE_ORDER_MARK)
    for number, line in enumerate(lines, 2):
        *parts, rest = line.split(mark)
        if len(parts) % 2:
            raise Line(path, number, line).error(f"a field that begins with {mark} does not end")
        for literal, field in zip(parts[::2], parts[1::2], strict=True):
            if not field.strip():
                raise Line(path, number, line).error("a field has no name")
            name = text.encode_verbatim(field, "utf-8").decode("utf-8", text.WESTERN).strip().lower()
            gaps.append(Gap("".join([*before, literal]), name, len(field) + 2, number))
            before = []
        before.append(rest)
    return Form(path, source, encoding, gaps, "".join(before))


def narrowest(forms: list[Form]) -> dict[str, int]:
    widths: dict[str, int] = {}
    for gap in (gap for form in forms for gap in form.gaps):
        widths[gap.name] = min(gap.width, widths.get(gap.name, gap.width))
    return widths


class PestTemplate(Template):
    """`sources` and `widths` are by the fields' names. All fields of a name are spelled as its narrowest."""

    def __init__(
        self, form: Form, sources: Mapping[str, Source], widths: Mapping[str, int], *, zeros: bool = False
    ) -> None:
        super().__init__("", ())
        by_name = {}
        for name in dict.fromkeys(gap.name for gap in form.gaps):
            (variable, rounds, scale, offset), width = sources[name], widths[name]
            number_format = str(width) if rounds and width < _EXACT_WIDTH else ""
            by_name[name] = ScaledField(variable, number_format, width, scale, offset)
        self.fields = list(by_name.values())
        self._gaps, self._by_name, self._ending = form.gaps, by_name, form.ending
        self._pad = str.zfill if zeros else str.rjust
        # The source identifies the simulator. A ratio's last digits change with any rewriting of its parts.
        self.source = form.source + "".join(
            f"\n{name} = {field.scale:.6g} {field.name} + {field.offset!r}"
            for name, field in by_name.items()
            if (field.name.lower(), field.scale, field.offset) != (name, 1, 0)
        )

    def render(self, point: Mapping[str, float]) -> str:
        written = {name: field.write(point[field.name]) for name, field in self._by_name.items()}
        return (
            "".join(gap.before + self._pad(written[gap.name], gap.width) for gap in self._gaps) + self._ending
        )
