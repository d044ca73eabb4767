"""How each output responds to each variable at the best design."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from vrpopt.core.events import Told
from vrpopt.core.protocol import Array
from vrpopt.history import History
from vrpopt.inference.multipliers import LEAST_ERROR, SIGMAS
from vrpopt.stages.local.neighbourhood import Neighbourhood, Unknown, modelling
from vrpopt.stages.local.pieces import is_on_kink
from vrpopt.text.layout import MOST_LISTED, Table, shortened, wrap
from vrpopt.text.markup import Html, tag

ACCURACY = 0.05  # A reliable figure is known to this share of itself,
NEGLIGIBLE = 1e-3  # or cannot be told from zero, and is less than this share of what is typical.
# Without the short moves of a test of success, a kink nearby can make an error this many times too small.
UNTESTED_MARGIN = 10.0

_MEANING = "Each figure is the change in an output for one unit of a variable, with the others held."
_ROUGH = "A rough one is blurred by noise, by a kink or by too few evaluations nearby."
_UNTRIED = "Variables that are stepped, or tied by a linear equality, cannot move a little by themselves."


def typical_slopes(around: Neighbourhood, table: Array) -> Array:
    """Of each column, among the neighbours within a step. Unlike a gradient it does not vanish."""
    distances = np.linalg.norm(around.steps[1:] @ around.moves.T, axis=1)
    near = distances <= max(1, distances.min())
    return np.linalg.norm((table[1:] - table[0])[near], axis=0) / np.linalg.norm(distances[near])


class Sensitivities:
    """The slopes of the outputs at the best design, in the user's units. It prints as a table.

    The arrays have a row for each output and a column for each variable.

    Attributes:
        outputs: The rows' names: the objective, the evaluated constraints, and up to 30 outputs of `combine`.
        values: Each of these at the best design.
        slopes: NaN where unknown, as for a variable that is fixed or stepped.
        errors: Each slope can be off by this much.
        reliable: Whether it is known to 5%, or to be next to nothing.
        message: What the figures mean, and why some cannot be trusted.
    """

    def __init__(self, history: History, *, is_optimum: bool = False) -> None:
        self._space = history._space
        self._margin = 1.0 if is_optimum and history.best == history._optimum else UNTESTED_MARGIN
        best = None if history.best is None else history._told[history.best]
        numbers = _numbers(history, best) if best else {}
        self.outputs, self.values = list(numbers), np.array(list(numbers.values()))
        self.slopes: Array = np.full((len(numbers), self._space.n), math.nan)
        self.errors: Array = np.full(self.slopes.shape, math.inf)
        self.reliable: NDArray[np.bool_] = np.zeros(self.slopes.shape, dtype=bool)
        try:
            if best is None:
                raise Unknown("No evaluation has succeeded.")
            with modelling():
                self._fill(history, Neighbourhood(history._problem, history._entries(), best))
        except Unknown as reason:
            self.message = f"There are no sensitivities. {reason}"
            return
        is_known = np.isfinite(self.slopes)
        is_rough, is_held = (is_known & ~self.reliable).any(), not is_known[0, self._space.free].all()
        self.message = " ".join([_MEANING, *[_ROUGH] * int(is_rough), *[_UNTRIED] * is_held])

    def _fill(self, history: History, around: Neighbourhood) -> None:
        numbers = [_numbers(history, told) for told in around.told]
        table = np.array([[each.get(name, math.nan) for name in self.outputs] for each in numbers])
        rows = np.isfinite(table).all(axis=0)
        model, to_steps = around.fit(table[:, rows]), np.linalg.pinv(around.moves)
        slopes = model.gradients @ to_steps
        errors = SIGMAS * np.array(
            [np.linalg.norm(root.T @ to_steps, axis=0) for root in model.gradient_errors]
        )
        errors += LEAST_ERROR * np.linalg.norm(slopes, axis=1, keepdims=True)
        negligible = NEGLIGIBLE * typical_slopes(around, table[:, rows])[:, None]
        is_nothing = (abs(slopes) <= errors) & (abs(slopes) + self._margin * errors <= negligible)
        reliable = is_nothing | (self._margin * errors <= ACCURACY * abs(slopes))
        slopes, errors = np.where(is_nothing, 0, slopes), errors + is_nothing * abs(slopes)
        alone = np.isclose(np.diag(around.moves @ to_steps), 1)
        cells, units = np.ix_(rows, around.variables[alone]), self._space.slopes(around.x)[around.places]
        self.slopes[cells], self.errors[cells] = (slopes / units)[:, alone], (errors / units)[:, alone]
        self.reliable[cells] = reliable[:, alone]
        if not history._problem.signs and is_on_kink(around):
            self.reliable[0] = False

    def _describe(self, row: int, column: int, sign: float = 1.0) -> str:
        slope, error = 0 + sign * self.slopes[row, column], self.errors[row, column]
        if math.isnan(slope):
            return ""
        if self.reliable[row, column]:
            return f"{slope:.3g}"
        return f"{slope:.2g} (rough)" if error < abs(slope) else f"0 ± {abs(slope) + error:.1g}"

    def __repr__(self) -> str:
        return (
            f"{self._table().text()}\n{wrap(self.message)}"
            if np.isfinite(self.slopes).any()
            else self.message
        )

    def _repr_html_(self) -> Html:
        return tag("div", self._table().html(), tag("p", self.message))

    def _table(self) -> Table:
        columns = np.flatnonzero(np.isfinite(self.slopes).any(axis=0)).tolist()
        rows: list[Sequence[str]] = [
            [name, *(self._describe(row, column) for column in columns)]
            for row, name in enumerate(self.outputs)
        ]
        header = ["", *map(self._space.label, columns)]
        return Table(header, shortened(rows), numeric=range(1, len(header)))


def _numbers(history: History, told: Told) -> dict[str, float]:
    """A study notes its outputs by name."""
    numbers = {f"objective {i}": value for i, value in enumerate(told.values)} or {"objective": told.fun}
    numbers |= {f"constraint {i}": value for i, value in enumerate(told.constraints)}
    noted = [each for key in ("outputs", "defined") if isinstance(each := (told.notes or {}).get(key), dict)]
    named = {name: value for each in noted for name, value in each.items() if isinstance(value, int | float)}
    if not noted and told.outputs is not None and told.outputs.size <= MOST_LISTED:
        named = {f"output {i}": value for i, value in enumerate(told.outputs.ravel().tolist())}
    return numbers | {f"`{name}`" if name in numbers else name: value for name, value in named.items()}
