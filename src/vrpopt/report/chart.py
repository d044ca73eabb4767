"""A scatter chart as part of the page itself, so that its dots can be picked. It takes any width."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from vrpopt.core.protocol import Array
from vrpopt.text.markup import Html, tag

_PADDING = 0.04  # This share of an axis stays free at each end, so that no dot lies on the frame.


@dataclass(frozen=True)
class Scale:
    """An axis. Its ends are logarithms if `log` is set."""

    low: float
    high: float
    log: bool
    names: tuple[str, ...] = ()  # These stand for the values 0, 1, 2 and so on.

    @classmethod
    def around(cls, values: Array, others: Array, reach: float, *, log: bool = False) -> Self:
        """It holds all `values`, and the `others` that lie within `reach` times their range of them."""
        log = log and bool(values.min() > 0)
        values, others = (np.log10(each[each > 0]) if log else each / 2 for each in (values, others))
        low, high = float(values.min()), float(values.max())
        margin = reach * (high - low) if high > low else math.inf
        near = others[(others >= low - margin) & (others <= high + margin)]
        low, high = float(near.min(initial=low)), float(near.max(initial=high))
        padding = _PADDING * (high - low or abs(low) or 1)
        return cls(low - padding, high + padding, log)

    @classmethod
    def of_names(cls, names: Sequence[str]) -> Self:
        return cls(-0.25, len(names) / 2 - 0.25, False, tuple(names))

    def shares(self, values: Array) -> Array:
        """Where the values lie, from 0 to 1. Linear ones are halved, so that no range overflows."""
        with np.errstate(all="ignore"):
            return ((np.log10(values) if self.log else values / 2) - self.low) / (self.high - self.low)

    def ticks(self, most: int) -> Iterator[tuple[float, str]]:
        """Round values, each as its share and its text."""
        if self.names:
            places = np.arange(0, len(self.names), math.ceil(len(self.names) / (most + 2)))
            yield from zip(
                self.shares(places.astype(float)).tolist(), (self.names[i] for i in places), strict=True
            )
            return
        in_decades = self.log and math.floor(self.high) > math.ceil(self.low)
        low, high = self.low, self.high
        if not in_decades:
            low, high = (10**end if self.log else 2 * end for end in (low, high))
        least = max(high / most - low / most, in_decades)
        if not 0 < least < math.inf:
            return
        unit = 10.0 ** math.floor(math.log10(least))
        step = next(factor * unit for factor in (1, 2, 5, 10) if factor * unit >= least)
        values = step * np.arange(math.ceil(low / step), math.floor(high / step) + 1, dtype=float)
        values = 10**values if in_decades else values
        for share, value in zip(self.shares(values).tolist(), values.tolist(), strict=True):
            yield share, _short(value)


def _short(value: float) -> str:
    return min(f"{value:z.12g}", np.format_float_scientific(value, 11, trim="-", exp_digits=1), key=_length)


def _length(text: str) -> int:
    """An exponent is harder to read, so it has to save three characters."""
    return len(text) + 3 * ("e" in text)


def percent(share: float) -> str:
    return f"{100 * share:.1f}%"


def dots(across: Array, up: Array, kind: str) -> Iterator[Html]:
    """Those that lie within the chart, and of those that would cover each other only one."""
    inside = (abs(across - 0.5) <= 0.5) & (abs(up - 0.5) <= 0.5)
    for x, y in np.unique(np.column_stack([across, 1 - up])[inside].round(3), axis=0):
        yield tag("circle", cx=percent(x), cy=percent(y), r="2.5", class_=kind)


def chart(
    title: str, across: Scale, up: Scale, marks: Iterable[Html], picks: Iterable[Html], *, is_low: bool
) -> Html:
    """`marks` are drawn, and `picks` are elements that lie on top of them."""
    grid = []
    for share, text in across.ticks(5):
        grid += [tag("line", x1=percent(share), x2=percent(share), y1="0", y2="100%")]
        grid += [tag("text", text, x=percent(share), y="100%", dy="1.2em", text_anchor="middle")]
    for share, text in up.ticks(4 if is_low else 8):
        grid += [tag("line", x1="0", x2="100%", y1=percent(1 - share), y2=percent(1 - share))]
        grid += [tag("text", text, x="-5", y=percent(1 - share), dy=".35em", text_anchor="end")]
    drawing = tag("svg", *grid, *marks, role="img", aria_label=title)
    return tag("div", tag("strong", title), tag("div", drawing, *picks), class_="chart" + " low" * is_low)
