"""Dates and times as people and programs write them. The order of day and month is never guessed."""

from __future__ import annotations

import datetime
import enum
import re
import time
from collections.abc import Iterable

from vrpopt.simulator.errors import excerpt

ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_MONTH = rf"(?:{'|'.join(f'{name[:3]}(?:{name[3:]})?' for name in _MONTHS)}|sept)\.?"
_DAY = r"\d{1,2}(?:st|nd|rd|th)?"
_DATE = (
    r"\d{1,4}[-/]\d{1,2}[-/]\d{1,4}|\d{1,4}\. ?\d{1,2}\. ?\d{2,4}"
    rf"|(?:{_DAY}|\d{{4}})[-/. ]*{_MONTH}[-/, ]*\d{{1,4}}|{_MONTH}[-/ ]*{_DAY}[-/, ]+\d{{2,4}}"
)
_TIME = r"(?P<hour>\d{1,4}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?\s*(?P<half>[ap]\.?m\.?)?"
_ZONE = r"(?P<zone>z|utc|gmt|(?:utc|gmt)?(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
DATE, TIME = re.compile(f"{_WEEKDAY}(?:{_DATE})", re.IGNORECASE), re.compile(_TIME, re.IGNORECASE)
MOMENT = re.compile(rf"(?i)(?=.){_WEEKDAY}(?P<date>{_DATE})?(?:(?:^|[t_]|,?\s+){_TIME}\s*{_ZONE}?)?")
_EPOCH = datetime.date(1970, 1, 1)


class Kind(enum.Enum):
    """What a column holds. Places can be compared only with places of the same kind."""

    NUMBERS = "plain numbers"
    DATES = "dates"
    ZONED_DATES = "dates with a time zone"
    CLOCK = "times without a date"


def proven_order(cells: Iterable[str]) -> str | None:
    """The order of day and month, if these dates can all be read in only one."""
    found = filter(None, (re.match(r"\D*(\d{1,2})[-/. ]+(\d{1,2})[-/. ]+\d{4}", cell) for cell in cells))
    orders = {order for parts in found for order, day in [("dmy", 1), ("mdy", 2)] if int(parts[day]) > 12}
    return orders.pop() if len(orders) == 1 else None


def parse_moment(cell: str, order: str | None) -> tuple[float, Kind]:
    """Seconds since 1970 or, for a time without a date, since 0:00."""
    match = MOMENT.fullmatch(" ".join(cell.split()))
    if match is None or not (match["date"] or match["hour"]):
        raise ValueError(f"{excerpt(cell)!r} is not a date or a time, such as 2024-03-17 14:30")
    hour = int(match["hour"] or 0)
    if hour > (12 if match["half"] else 24) and (match["half"] or match["date"]):
        raise ValueError(f"{cell!r} has no such hour")
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"][0].lower() == "p")
    seconds = 3600 * hour + 60 * int(match["minute"] or 0) + float((match["second"] or "0").replace(",", "."))
    if match["sign"]:
        seconds -= int(match["sign"] + "60") * (60 * int(match["hours"]) + int(match["minutes"] or 0))
    if not match["date"]:
        return seconds, Kind.CLOCK
    seconds += (_parse_date(match["date"], order) - _EPOCH).total_seconds()
    return seconds, Kind.ZONED_DATES if match["zone"] else Kind.DATES


def _parse_date(typed: str, order: str | None) -> datetime.date:
    parts = re.findall(rf"\d+|{_MONTH}", typed.lower())
    if len(parts) != 3:
        raise ValueError(f"{typed!r} is not a date")
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif parts[0][0].isalpha():
        order = "mdy"
    elif parts[1][0].isalpha() and order != "ymd":
        order = "dmy"
    elif order is None and parts[0] == parts[1] and len(parts[2]) == 4:
        order = "dmy"  # Either order gives this date.
    elif order is None:
        raise ValueError(
            f'the order of day and month in {typed!r} is not known. Say it with dates = "dmy" or "mdy"'
            + (' or "ymd".' if len(parts[2]) < 4 else ".")
        )
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    full_year = int(year) if len(year) > 2 else time.strptime(f"{int(year):02}", "%y").tm_year
    month_number = int(month) if month.isdigit() else [name[:3] for name in _MONTHS].index(month[:3]) + 1
    try:
        return datetime.date(full_year, month_number, int(day))
    except ValueError:
        raise ValueError(f"{typed!r} is no date in the order {order!r}") from None


def show(value: float, kind: Kind) -> str:
    """A value of a column as a person would write it."""
    if kind is Kind.NUMBERS:
        return f"{value:.10g}"
    if kind is Kind.CLOCK:
        return str(datetime.timedelta(seconds=value))
    try:
        moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=value)
    except OverflowError:
        return f"{value:.10g} s after 1970"
    return f"{moment}{' UTC' * (kind is Kind.ZONED_DATES)}"
