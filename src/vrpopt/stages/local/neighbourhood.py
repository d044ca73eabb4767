"""The evaluations around one design, and the kriging of any numbers that they have given."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space

from vrpopt.core.blas_threads import one_blas_thread
from vrpopt.core.events import Told
from vrpopt.core.noise import VALUE_ROUNDING
from vrpopt.core.penalties import PENALTY_GAP, penalty_thresholds
from vrpopt.core.points import rows_of
from vrpopt.core.protocol import Array
from vrpopt.core.rounding import COMPUTED_ROUNDING
from vrpopt.methods.model.kriging.outputs import DEGREES, OUTLIER_RATE, OutputKriging, OutputModel
from vrpopt.methods.model.kriging.window import Window, window_size
from vrpopt.methods.model.numerics import TINY, Rows, middle
from vrpopt.methods.model.subproblem.feasible_set import OFF_SUBSPACE
from vrpopt.problem.definition import Problem
from vrpopt.problem.tolerances import MOST_VARIABLES
from vrpopt.stages.moves import levels_of

POINTS_PER_VARIABLE = 8  # So many near points make the window, with as many again from further away.
AXIS_POINTS = 2  # The test of success moves each variable both ways.
_LEAST_MOVE = 100 * VALUE_ROUNDING  # A shorter one shows little but rounding.
_NEAR = 0.1  # In steps. No point within this lies on another part of the function.
FITS = 16  # A descent learns its variances over many steps. So many fits in a row settle them from nothing.
# Each column has a kernel of its own, up to so many kernels and entries in all, which take about a second.
# Beyond that, neighbouring columns share one.
MOST_KERNELS, KERNEL_ENTRIES = 64, 2_000_000


class Unknown(Exception):
    """The evaluations support no model. The text says why, as a sentence."""


@contextlib.contextmanager
def modelling() -> Iterator[None]:
    """A fit that breaks down must not cost the user the rest of the result."""
    try:
        with one_blas_thread(), np.errstate(all="ignore"):
            yield
    except (np.linalg.LinAlgError, ValueError, RuntimeError) as error:
        raise Unknown("The evaluations around this design fit no smooth model.") from error


@dataclass(frozen=True)
class LocalModel:
    """Columns of numbers as functions of the step from the design."""

    parts: list[OutputModel]

    def at(self, steps: Array) -> Array:
        steps = np.ascontiguousarray(steps)
        return np.hstack([part.basis().at(steps) @ part.coefficients + part.level for part in self.parts])

    def stretched(self, factor: float) -> LocalModel:
        """The same functions of a step whose unit is so many times as long."""
        parts = []
        for part in self.parts:
            coefficients, (steps, user_map, variable_map, variances) = part.coefficients.copy(), part.kernel
            coefficients[1 : 1 + steps.shape[1]] *= factor
            kernel = steps, user_map, variable_map, variances * factor**DEGREES
            parts.append(
                replace(
                    part,
                    kernel=kernel,
                    coefficients=coefficients,
                    gradient_error=part.gradient_error * factor,
                )
            )
        return LocalModel(parts)

    @property
    def gradients(self) -> Array:
        """A row for each column, at the design."""
        return np.vstack([part.coefficients[1 : 1 + len(part.gradient_error)].T for part in self.parts])

    def gradients_at(self, step: Array) -> Array:
        return np.vstack([part.coefficients.T @ part.basis().gradients(step) for part in self.parts])

    @property
    def gradient_errors(self) -> list[Array]:
        """Each of these times its transpose is the covariance of a gradient."""
        return [error * part.gradient_error for part in self.parts for error in part.errors]


class Neighbourhood:
    """Stepped variables are held, and linear equalities stay as they are: no other move has been tried.

    Attributes:
        told: The design, and then its neighbours from near to far.
        places: Where the variables that move stand among the free ones.
        moves: A step s changes these by `moves @ s`, in the problem's scaled coordinates.
        unit: The length of a unit step there.
        steps: A row for each of `told`.
        kept: The rows of the design, and of those `wanted` that the models can use.

    Raises:
        Unknown: There are too few evaluations, or too many variables.
    """

    def __init__(
        self,
        problem: Problem,
        evaluations: Sequence[Told],
        design: Told,
        wanted: Sequence[Told] = (),
        unit: float | None = None,
    ) -> None:
        space = problem.space
        self.problem, self.x = problem, np.frombuffer(design.key)
        self.places = np.setdiff1d(np.arange(len(space.free)), list(space.grids))
        self.variables = space.free[self.places]
        if len(self.places) > MOST_VARIABLES:
            raise Unknown(f"There are more than {MOST_VARIABLES} variables.")
        self._size = 1 + float(abs(space.scaled(self.x)).max(initial=0))  # Rounding errors grow with this.
        equalities = self._equalities()
        told, shifts = self._comparable(evaluations, design, equalities)
        n = len(self.places) - (np.linalg.matrix_rank(equalities) if equalities.size else 0)
        if not n:
            raise Unknown("No variable can move by a small amount.")
        if len(told) < n + 3:
            raise Unknown("There are too few evaluations around this design.")
        self._plane = np.ascontiguousarray(null_space(equalities) if equalities.size else np.eye(n))
        steps = shifts @ self._plane
        keys = {design.key, *(each.key for each in wanted)}
        is_wanted = np.array([each.key in keys for each in told])
        rows = self._choose(told, steps, window_size(n, POINTS_PER_VARIABLE, None), is_wanted)
        self.kept = np.flatnonzero(is_wanted[rows])
        # The kriging's first guess is that outputs bend noticeably over this unit.
        self.unit = unit or min(float(np.linalg.norm(steps[rows[-1]])), 1.0)
        self.moves = self.unit * self._plane
        self.told, self.steps = [told[row] for row in rows], steps[rows] / self.unit

    def steps_to(self, points: Array) -> Array:
        """For rows of all variables, in the user's units."""
        return self._shifts(points) @ self._plane / self.unit

    def fit(self, table: Array, without: Sequence[int] = ()) -> LocalModel:
        """`table` has a row for each of `told`. The rows `without` are left out."""
        rows = np.delete(np.arange(len(table)), list(without))
        steps, parts = self.steps[rows], []
        table, squares = (
            _dithered(table[rows], steps @ self.moves.T, self._size),
            np.square(steps).sum(axis=1),
        )
        window = Window(steps, squares, rows, self.moves, table[0], steps[:0], lambda: (steps, rows))
        for columns in np.array_split(
            table, min(table.shape[1], KERNEL_ENTRIES // len(table) ** 2, MOST_KERNELS), axis=1
        ):
            rises = columns - columns[0]
            sizes = abs(rises).max(axis=0)
            weights = 1 / np.where(sizes > 0, sizes, abs(columns[0]) + (columns[0] == 0))
            # Most points can lie along a constraint. So an outlier must be steeper than all near ones.
            rates = np.square(rises * weights).sum(axis=1)[1:] / squares[1:]
            typical = middle(rates)
            steepest = rates[squares[1:] * self.unit**2 <= _NEAR**2].max(initial=typical)
            kriging = OutputKriging(outlier_rate=OUTLIER_RATE * steepest / typical if typical else np.inf)
            for _ in range(FITS):
                part = kriging.fit(window, self._plane, rises, columns[0].copy(), weights, learn=True)
            parts.append(part)
        return LocalModel(parts)

    def _shifts(self, points: Array) -> Array:
        space = self.problem.space
        shifts = (points - self.x)[:, space.free] / space.scale
        for j in space.logs:
            shifts[:, j] = np.log(points[:, space.free[j]] / self.x[space.free[j]]) / space.scale[j]
        return shifts[:, self.places]

    def _equalities(self) -> Array:
        """Their unit normals."""
        rows = self.problem.constraints.scaled_rows(self.problem.space)
        if rows is None:
            return np.zeros((0, len(self.places)))
        normals = rows.matrix[rows.lower == rows.upper][:, self.places]
        normals = normals[normals.any(axis=1)]
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def _comparable(
        self, evaluations: Sequence[Told], design: Told, equalities: Array
    ) -> tuple[list[Told], Array]:
        """The design first, and then the successes that differ from it only by a step."""
        space = self.problem.space
        needs_outputs = design.outputs is not None
        told = [design] + [
            each
            for each in evaluations
            if not each.failed and each.key != design.key and (each.outputs is not None or not needs_outputs)
        ]
        points = rows_of([each.key for each in told], space.n)
        shifts = self._shifts(points)
        held = np.delete(points - self.x, self.variables, axis=1)
        off_plane = abs(shifts @ equalities.T) > OFF_SUBSPACE * self._size
        kept = np.array(np.isfinite(shifts).all(axis=1) & ~held.any(axis=1) & ~off_plane.any(axis=1))
        kept[1:] &= abs(shifts[1:]).max(axis=1, initial=0) > _LEAST_MOVE * self._size
        return [each for each, is_kept in zip(told, kept, strict=True) if is_kept], shifts[kept]

    def _choose(self, told: list[Told], steps: Array, size: int, is_wanted: NDArray[np.bool_]) -> Rows:
        """Near points give the slopes, and a sample of the others lifts them above noise and rounding."""
        squares = np.square(steps).sum(axis=1)
        order = np.argsort(squares, kind="stable")
        levels, squares = np.array([levels_of(self.problem, told[row]) for row in order]), squares[order]
        kinds, n = self.problem.constraints.equalities, steps.shape[1]
        is_high = levels > penalty_thresholds(levels, squares, levels[0], kinds, n, size)
        # A converged run leaves a gap between its last moves and all others, which alone marks no penalty.
        rises = np.square(levels - levels[0])
        usual = rises.sum(axis=0, where=~is_high) / (squares @ ~is_high)
        order = order[~(is_high & (rises > PENALTY_GAP * usual * squares[:, None])).any(axis=1)]
        far = order[size:]
        picks = np.linspace(0, len(far), min(len(far), size), endpoint=False).astype(int)
        # A search can end with many moves along one valley, and few that show a variable by itself.
        alignments = np.round(
            np.square(steps[order]) / (np.square(steps[order]).sum(axis=1, keepdims=True) + TINY), 2
        )
        is_wanted = is_wanted.copy()
        is_wanted[order[np.argsort(-alignments, axis=0, kind="stable")[:AXIS_POINTS]]] = True
        return np.r_[order[:size], far[np.union1d(picks, np.flatnonzero(is_wanted[far]))]]


def _dithered(table: Array, shifts: Array, size: float) -> Array:
    """Close points that are rounded to one value would pass for an exact plateau. Noise of the size of the
    rounding shows them for what they are.

    A column is rounded if it has stayed the same while variables moved that have changed it elsewhere.
    """
    moved = abs(shifts[1:]) > COMPUTED_ROUNDING * abs(shifts[1:]).max(axis=1, keepdims=True)
    includes, is_same = (~moved).astype(float) @ moved.T == 0, table[1:] == table[0]
    is_rounded = (is_same * (includes.astype(float) @ ~is_same)).any(axis=0)
    gaps = np.diff(np.sort(table, axis=0), axis=0)
    digits = np.where(is_rounded, gaps.min(axis=0, where=gaps > 0, initial=np.inf), 0)
    # A constraint near zero still has the rounding of the terms that cancel in it.
    rates = abs(table[1:] - table[0]) / np.linalg.norm(shifts[1:], axis=1, keepdims=True)
    digits += VALUE_ROUNDING * size * np.quantile(rates, 0.75, axis=0)
    return table + digits * np.random.default_rng(0).uniform(-0.5, 0.5, (len(table), 1))
