"""Rows that sum up the others. A label such as "max" proves nothing, since it may name a load case."""

from __future__ import annotations

import decimal
import itertools
import math
import re
import statistics
from collections.abc import Callable, Iterable, Sequence
from operator import methodcaller
from typing import TYPE_CHECKING, Any

from vrpopt.simulator.formats.numerals import plain_spelling

if TYPE_CHECKING:
    from vrpopt.simulator.vectors import Array

_SUM = methodcaller("sum")
_STATISTICS: dict[str, tuple[Callable[[Array], Any], ...]] = {
    r"totals?|sums?|summe|gesamt|somme|totale|totaal|suma|∑|Σ": (_SUM,),
    r"means?|averages?|avg|mittel(?:wert)?|moyenne": (methodcaller("mean"),),
    r"std|st(?:d|andard)?\.? ?dev(?:iation)?": (methodcaller("std"), methodcaller("std", ddof=1)),
    r"median": (statistics.median,),
    r"min(?:imum)?": (min,),
    r"max(?:imum)?": (max,),
    r"count": (len,),
}
_LABEL = re.compile(
    rf"(?i)(?=\D)(?:(?:grand|sub)[ -]?)?(?:({')|('.join(_STATISTICS)}))\.?(?: \(.*\))? ?[:=]?"
)


def statistics_of(cells: Sequence[str]) -> tuple[Callable[[Array], Any], ...]:
    """What the row's label may stand for, if it begins with that of a summary."""
    label = _LABEL.fullmatch(next(filter(None, cells), ""))
    return list(_STATISTICS.values())[label.lastindex - 1] if label and label.lastindex else ()


def find_summaries(
    rows: Iterable[Sequence[str]], labelled: dict[int, list[str]], mark: str | None
) -> set[int]:
    """Which of the `labelled` rows hold what their label says: of all others, or of those next to them."""
    import numpy as np  # A table without such rows is read without it.

    numbers = np.fromiter((_number(cell, mark) for row in rows for cell in row), (float, 2))
    numbers = numbers.reshape(-1, len(labelled[min(labelled)]), 2)
    cuts, found = [-1, *labelled, len(numbers)], set()
    sums = {row for row, cells in labelled.items() if _SUM in statistics_of(cells)}
    for before, (row, cells), after in zip(cuts, labelled.items(), cuts[2:], strict=False):
        others = (np.delete(numbers, [row, *rest], axis=0) for rest in (labelled, sums))
        groups = itertools.chain([numbers[before + 1 : row], numbers[row + 1 : after]], others)
        if any(_sums_up(numbers[row], group, each) for group in groups for each in statistics_of(cells)):
            found.add(row)
    # If "min" names a case, so does "max", even where it happens to equal another row.
    return found if labelled.keys() - sums <= found else found & sums


def _sums_up(row: Array, others: Array, statistic: Callable[[Array], Any]) -> bool:
    is_sum, verdicts = statistic is _SUM, []
    for (value, digit), column in zip(row, others.swapaxes(0, 1), strict=True):
        values, digits = column[abs(column[:, 0]) < math.inf].T
        if len(values) > (not is_sum) and math.isfinite(value):
            # The rows are printed rounded, and so is the result. In a sum, the errors add up.
            slack = max(digit, digits.min()) * math.sqrt(len(values) - 0.5 if is_sum else 0.5)
            verdicts.append(math.isclose(statistic(values), value, abs_tol=slack))
            if verdicts[-1] and is_sum and len(values) > 1 and abs(value) > slack:
                return True  # This is no chance, and a row of totals may hold a mean or a share elsewhere.
    return bool(verdicts) and all(verdicts)


def _number(cell: str, mark: str | None) -> tuple[float, float]:
    """The cell's value, and that of a unit in its last digit."""
    try:
        number = decimal.Decimal(plain_spelling(cell, mark))
        return float(number), 10.0 ** int(number.as_tuple().exponent)
    except (ValueError, ArithmeticError):
        return math.nan, math.nan
