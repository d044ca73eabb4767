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
_NOT_FINITE = r"[+-]?(?:[qs]?nan[qs]?|inf(?:inity)?|∞)(?!\w)|[+-]?1\.#\w+"

# Whatever stands in the place of a number, readable or not. It runs to the end of the word, so that "10k",
# "1.2.3", "12:30" and "1,5" are seen whole and refused, rather than read in part.
TOKEN = re.compile(
    rf"\*{{2,}}[^\s,;]*|{_NOT_FINITE}"
    r"|[+\-−]?(?:\d+,(?=\d{3}\b|\d+(?![\d.])))*\.?\d(?:[\w.*+\-−]|[:/'’](?=\d)|,(?=\d+(?![\d.]))(?<=\.\d{3},))*",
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
