"""Numbers as programs print them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from vrpopt.simulator.errors import excerpt

# Fortran writes D for E, and drops the letter from an exponent of three digits.
_NUMBER = re.compile(
    r"(?P<mantissa>[+-]?(?:\d+\.?\d*|\.\d+))(?:[edq](?P<exponent>[+-]?\d+))?"
    r"|(?P<fraction>[+-]?(?:\d+\.\d*|\.\d+))(?P<bare_exponent>[+-]\d{3})",
    re.IGNORECASE | re.ASCII,
)
_NOT_FINITE = r"[+-]?(?:[qs]?nan[qs]?|inf(?:inity)?|∞)(?!\w)|[+-]?1\.#\w+"

# Whatever stands in the place of a number, readable or not. It runs to the end of the word, so that "10k",
# "1.2.3", "12:30" and "1,5" are seen whole and refused, rather than read in part.
TOKEN = re.compile(
    rf"\*{{2,}}[^\s,;]*|{_NOT_FINITE}"
    r"|[+\-−]?(?:\d+,(?=\d{3}\b|\d+(?![\d.])))*\.?\d(?:[\w.*+\-−]|[:/'’](?=\d)|,(?=\d+(?![\d.]))(?<=\.\d{3},))*",
    re.IGNORECASE,
)

_THOUSANDS = r"[+\-−]?[1-9]\d{0,2}(?:%s\d{3})+"
_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_SPACED = re.compile(_THOUSANDS % r"[ \u00a0\u202f\u2009'’]" + r"(?:[.,]\d+)?")
_EITHER_WAY = re.compile(r"[+\-−]?[1-9]\d{0,2}[.,]\d{3}")
_WITH_DECIMAL_MARK = {
    ".": re.compile(rf"[+\-−]?\d*\.\d+{_EXPONENT}|{_THOUSANDS % ','}(?:\.\d+)?"),
    ",": re.compile(rf"[+\-−]?\d*,\d+{_EXPONENT}|{_THOUSANDS % '[.]'}(?:,\d+)?"),
}
# A whole cell that stands for a number, in any notation, readable or not.
NUMBER_CELL = re.compile(
    rf"[+\-−]?[.,]?\d(?:[\d.,'’]|[ \u00a0\u202f\u2009](?=\d{{3}}(?!\d)))*(?:[edq][+\-−]?\d*|[+-]\d{{3}})?"
    rf"|\S*\*\*\S*|(?:{_NOT_FINITE})\S*",
    re.IGNORECASE,
)


def parse_number(text: str) -> float:
    """The finite number that `text` spells. The ValueError otherwise says what it is instead."""
    text = text.strip().replace("−", "-")
    if match := _NUMBER.fullmatch(text):
        exponent = match["exponent"] or match["bare_exponent"] or "0"
        value = float(f"{match['mantissa'] or match['fraction']}e{exponent}")
        if math.isfinite(value):
            return value
    if not text:
        raise ValueError("the value is missing")
    if match or re.match(_NOT_FINITE, text, re.IGNORECASE):
        raise ValueError(f"{excerpt(text)!r} is not finite")
    if "**" in text:
        raise ValueError("asterisks stand where the number did not fit its field")
    if re.fullmatch(r"[+-]?[\d.]*\d,\d.*", text):
        raise ValueError(f"the comma in {excerpt(text)!r} may be a decimal mark or a separator")
    raise ValueError(f"{excerpt(text)!r} is not a number")


@dataclass(frozen=True)
class Notation:
    """How the cells of one table spell their numbers."""

    seen: frozenset[str]  # the decimal marks of the cells that leave no doubt
    usual: frozenset[str] = frozenset(".")  # those that go without saying, if none is seen
    is_stated: bool = False

    @classmethod
    def of(cls, sample: Iterable[str], delimiter: str | None, stated: str | None = None) -> Notation:
        if stated:
            return cls(frozenset(stated), is_stated=True)
        seen = frozenset(
            mark
            for cell in map(str.strip, sample)
            for mark, pattern in _WITH_DECIMAL_MARK.items()
            if pattern.fullmatch(cell) and not _EITHER_WAY.fullmatch(cell)
        )
        return cls(seen, frozenset(".," if delimiter == ";" else "."))

    @property
    def is_plain(self) -> bool:
        """Whether a point is always a decimal point."""
        return "," not in self.seen

    def read(self, cell: str) -> float:
        if _SPACED.fullmatch(cell):
            return parse_number(re.sub(r"[^\d.,+\-−]", "", cell).replace(",", "."))
        marks = [mark for mark, pattern in _WITH_DECIMAL_MARK.items() if pattern.fullmatch(cell)]
        if len(marks) == 2:
            marks = [self._decimal_mark_in(cell)]
        if marks == [","]:
            return parse_number(cell.replace(".", "").replace(",", "."))
        return parse_number(cell.replace(",", "") if marks else cell)

    def _decimal_mark_in(self, cell: str) -> str:
        """The decimal mark by which to read a cell such as "1,234", if the table leaves no doubt."""
        own = "," if "," in cell else "."
        if self.is_stated:
            return min(self.seen)
        if self.seen == {own} or (not self.seen and own in self.usual):
            return own
        raise ValueError(
            f"the mark in {cell!r} may be decimal or set off thousands. "
            "Save the file with decimal points and no thousands separators."
        )
