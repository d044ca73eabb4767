"""Problems with choices, whole numbers and real ones, and those of Cat-Suite among them.

Cat-Suite (Hallé-Hannan, Audet, Diouane, Le Digabel and Tribes) is read from a checkout of bbopt/Cat-Suite.
"""

import importlib
import os
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from pathlib import Path
from types import ModuleType

import numpy as np

from vrpopt import Variable

CAT_SUITE = "VRPOPT_CAT_SUITE"
BUDGET_PER_VARIABLE = 50
STEPS_IN_RANGE = 6


@dataclass(frozen=True, eq=False)
class Mixed:
    """A point is a list: the row of each catalogue, the whole numbers, and then the real ones."""

    name: str
    f: Callable[[list], Sequence[float]]  # the value, and then the constraints
    catalogues: Sequence[Mapping[str, Mapping[str, float]]]
    integers: Sequence[tuple[int, int]]
    reals: Sequence[tuple[float, float]]
    minimum: float  # the least that is known

    @property
    def ranges(self) -> list[tuple[float, float]]:
        return [*((0, len(each) - 1) for each in self.catalogues), *self.integers, *self.reals]

    @property
    def n(self) -> int:
        return len(self.ranges)

    @property
    def discrete(self) -> int:
        return len(self.catalogues) + len(self.integers)

    @property
    def budget(self) -> int:
        return BUDGET_PER_VARIABLE * self.n

    def draw(self, rng: np.random.Generator) -> list:
        whole = [int(rng.integers(low, high + 1)) for low, high in self.ranges[: self.discrete]]
        return [*whole, *(rng.uniform(*pair) for pair in self.reals)]

    def variables(self, start: list) -> dict[str, Variable]:
        variables = [
            Variable(list(rows)[row], choices=rows) for rows, row in zip(self.catalogues, start, strict=False)
        ]
        for i, (low, high) in list(enumerate(self.ranges))[len(variables) :]:
            step = (high - low) / STEPS_IN_RANGE
            variables.append(Variable(start[i], low, high, step=step, integer=i < self.discrete))
        return {f"x{i}": variable for i, variable in enumerate(variables)}

    def numbered(self, x: Mapping[str, object]) -> list:
        values = list(x.values())
        rows = [list(rows).index(name) for rows, name in zip(self.catalogues, values, strict=False)]
        return rows + values[len(rows) :]


def cat_suite() -> list[Mixed]:
    """Each minimum is the best value in the suite's README, plus half of its last digit."""
    if CAT_SUITE not in os.environ:
        raise SystemExit(f"Set {CAT_SUITE} to a checkout of bbopt/Cat-Suite.")
    root = Path(os.environ[CAT_SUITE])
    sys.path.insert(0, str(root / "problems"))
    problems = []
    for name, best in re.findall(
        r"^\| (Cat\S+) *\| (\S+) *\|$", (root / "README.md").read_text("utf-8"), re.MULTILINE
    ):
        function = name.lower().replace("-", "_")
        module = importlib.import_module(f"{function}_pb")
        # One problem lists numbers, and compares them with text.
        module.BOUNDS["x_cat"] = [list(map(str, each)) for each in module.BOUNDS["x_cat"]]
        names, integers, reals = (module.BOUNDS[part] for part in ("x_cat", "x_int", "x_con"))
        minimum = float(best) + 10.0 ** min(Decimal(best).as_tuple().exponent, -2) / 2
        catalogues = [{name: {} for name in each} for each in names]
        problems.append(
            Mixed(name, partial(_evaluate, module, function), catalogues, integers, reals, minimum)
        )
    return problems


def _evaluate(module: ModuleType, function: str, x: list) -> list[float]:
    names = [each[row] for each, row in zip(module.BOUNDS["x_cat"], x, strict=False)]
    value, _, constraints = getattr(module, function)(np.array([[*names, *x[len(names) :]]], dtype=object))
    return [float(value[0]), *map(float, constraints[0])]
