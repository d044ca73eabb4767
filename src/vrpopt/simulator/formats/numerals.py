"""Numbers as programs print them."""

from __future__ import annotations

import math
import re

from vrpopt.simulator.errors import excerpt

# Fortran writes D for E, and drops the letter from an exponent of three digits.
_NUMBER = re.compile(
    r"(?P<mantissa>[+-]?(?:\d+\.?\d*|\.\d+))(?:[edq](?P<exponent>[+-]?\d+))?"
    r"|(?P<fraction>[+-]?(?:\d+\.\d*|\.\d+))(?P<bare_exponent>[+-]\d{3})",
    re.IGNORECASE | re.ASCII,
)
_NOT_FINITE = r"[+\-−]?(?:[qs]?nan[qs]?|inf(?:inity)?|∞)(?!\w)|[+-]?1\.#\w+"

# Whatever stands in the place of a number, readable or not. It runs to the end of the word, so that "10k",
# "1.2.3", "12:30" and "1,5" are seen whole and refused, rather than read in part.
TOKEN = re.compile(
    rf"\*{{2,}}[^\s,;]*|{_NOT_FINITE}"
    r"|[+\-−]?(?:\d+,(?=\d{3}\b|\d+(?![\d.])))*\.?\d(?:[\w.*+\-−]|[:/'’](?=\d)|,(?=\d+(?![\d.]))(?<=\.\d{3},))*",
    re.IGNORECASE,
)

_THOUSANDS = r"[+\-−]?[1-9]\d{0,2}(?:%s\d{3})+"
_EXPONENT = r"(?:[eEdD][+\-−]?\d+)?"
_SPACED = re.compile(_THOUSANDS % r"[ \u00a0\u202f\u2009'’]" + r"(?:[.,]\d+)?")
# These patterns match a whole cell, also among others that are joined by line ends.
EITHER_WAY = re.compile(r"^[+\-−]?[1-9]\d{0,2}(?P<mark>[.,])\d{3}$", re.MULTILINE)
PROVES_MARK = {
    mark: re.compile(
        rf"(?m)^(?!{EITHER_WAY.pattern})(?:[+\-−]?\d*[{mark}]\d+{_EXPONENT}|{groups}(?:[{mark}]\d+)?)$"
    )
    for mark, groups in [(".", _THOUSANDS % ","), (",", _THOUSANDS % "[.]")]
}
# A whole cell that stands for a number, in any notation, readable or not.
NUMBER_CELL = re.compile(
    rf"[+\-−]?[.,]?\d(?:[\d.,'’]|[ \u00a0\u202f\u2009](?=\d{{3}}(?!\d)))*(?:[edq][+\-−]?\d*|[+-]\d{{3}})?"
    rf"|\S*\*\*\S*|(?:{_NOT_FINITE})\S*",
    re.IGNORECASE,
)


def parse_number(text: str, decimal: str = ".") -> float:
    """The finite number that `text` spells. The ValueError otherwise says what it is instead."""
    return float(_checked(text if decimal == "." else text.translate(str.maketrans(",.", ".,"))))


def plain_spelling(cell: str, mark: str | None) -> str:
    """A table's number as Python spells it. A decimal `mark` settles a cell such as "1,234"."""
    if _SPACED.fullmatch(cell):
        cell = re.sub(r"[^\d.,+\-−]", "", cell).replace(",", ".")
    elif doubtful := EITHER_WAY.fullmatch(cell):
        cell = cell.replace(doubtful["mark"], "." if mark in (None, doubtful["mark"]) else "")
    elif "," in cell or cell.count(".") > 1:
        if PROVES_MARK[","].fullmatch(cell):
            cell = cell.replace(".", "").replace(",", ".")
        elif PROVES_MARK["."].fullmatch(cell):
            cell = cell.replace(",", "")
    return _checked(cell)


def _checked(text: str) -> str:
    text = text.strip().replace("−", "-")
    if match := _NUMBER.fullmatch(text):
        exponent = match["exponent"] or match["bare_exponent"] or "0"
        spelling = f"{match['mantissa'] or match['fraction']}e{exponent}"
        if math.isfinite(float(spelling)):
            return spelling
    if not text:
        raise ValueError("the value is missing")
    if match or re.match(_NOT_FINITE, text, re.IGNORECASE):
        raise ValueError(f"{excerpt(text)!r} is not finite")
    if "**" in text:
        raise ValueError("asterisks stand where the number did not fit its field")
    if text.endswith(",") and _NUMBER.fullmatch(text[:-1]):
        raise ValueError(f"{text!r} begins a complex number. Print its parts or its size as columns.")
    if re.fullmatch(r"[+-]?[\d.]*\d,\d.*", text):
        raise ValueError(f"the comma in {excerpt(text)!r} may be a decimal mark or a separator")
    raise ValueError(f"{excerpt(text)!r} is not a number")
