"""The value and the constraints as a formula of the outputs' models."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from vrpopt.core.protocol import Array, Task
from vrpopt.core.state import saved
from vrpopt.methods.model.kriging.outputs import OutputModel
from vrpopt.methods.model.kriging.quadratic import Quadratic
from vrpopt.methods.model.kriging.transform import OutputTransform
from vrpopt.methods.model.numerics import TINY, length, row_squares
from vrpopt.methods.model.subproblem.merit import Merit
from vrpopt.methods.model.subproblem.pieces import Pieces, signs, unit_gram
from vrpopt.methods.model.subproblem.plan import Solution
from vrpopt.methods.model.subproblem.prior_pieces import PriorPieces
from vrpopt.methods.model.subproblem.sensitivity import FormulaSensitivity
from vrpopt.methods.model.subproblem.sqp import Program, Sqp
from vrpopt.methods.model.subproblem.step import Limits, Step
from vrpopt.methods.model.subproblem.terms import Terms, terms_of

# Unit normals with a smaller singular value than this hold the step in no further direction.
DEPENDENT = 1e-8


@saved
@dataclass
class Composite:
    """A `Surrogate`. A step s leads to the task's point `origin + moves s`. `levels` were told at s = 0."""

    task: Task
    models: list[OutputModel]
    origin: Array
    moves: Array
    levels: Array
    sizes: tuple[int, ...]
    errors: list[Array] = field(default_factory=list)  # For each model, these scale its error in each piece.
    noises: Array = field(default_factory=lambda: np.zeros(0))
    bias: float = 0.0  # On average, noise raises a convex value by this much.

    transform = OutputTransform()

    @classmethod
    def of(
        cls, models: list[OutputModel], moves: Array, levels: Array, sensitivity: FormulaSensitivity
    ) -> Composite:
        composite = cls(sensitivity.task, models, sensitivity.point, moves, levels, sensitivity.sizes)
        terms, start = composite.terms, 0
        for model in models:
            errors = np.zeros(len(sensitivity.outputs))
            errors[start : (start := start + len(model.errors))] = model.errors
            composite.errors.append(sensitivity.carry(errors))
        noises = sensitivity.carry(np.concatenate([model.noises for model in models]))
        pieces = sensitivity.pieces
        value_noise = np.hypot(
            length(terms.pulls(pieces) * noises), 2**0.5 * length(noises[terms.squared] ** 2)
        )
        composite.noises = np.concatenate([[value_noise], terms.by_constraint(noises, np.maximum)])
        if composite.noisy:
            pieces, nudge = composite.pieces().at(np.zeros(moves.shape[1])), noises * signs(len(noises))
            low, centre, high = terms.levels(np.array([pieces - nudge, pieces, pieces + nudge]))[:, 0]
            composite.bias = float((low + high) / 2 - centre)
        return composite

    @property
    def terms(self) -> Terms:
        return terms_of(self.task.formula.terms, self.sizes, self.task.equalities)

    @property
    def noisy(self) -> bool:
        return any(model.noisy for model in self.models)

    def pieces(self) -> Pieces:
        kind = PriorPieces if self.task.formula.residuals else Pieces
        return kind(self.task, self.models, self.origin, self.moves)

    def rises(self, s: Array) -> Array:
        rises = self.terms.levels(self.pieces().at(s)) - self.levels
        rises[0] += self.bias
        return rises

    def surprise(self, s: Array, outputs: Array) -> float:
        weights = np.concatenate([model.weights for model in self.models])
        return length((outputs - self.pieces().outputs(s[None])[0]) * weights)

    def hessian(self) -> Array | None:
        terms, model, s = self.terms, self.pieces(), np.zeros(self.moves.shape[1])
        if not terms.is_smooth:
            return None
        pieces = model.at(s)
        jacobian = model.jacobian(s, pieces)
        squared = jacobian[np.concatenate([terms.squared, terms.hinged[pieces[terms.hinged] > 0]])]
        return model.hessian(s, pieces, terms.pulls(pieces)) + 2 * squared.T @ squared

    def solve(self, merit: Merit, limits: Limits) -> Solution:
        terms = self.terms
        sqp = Sqp(self.pieces(), terms, merit, limits)
        (s, pieces, program), unit = sqp.solve(), float(sqp.scales[0])
        levels, final_pulls = terms.levels(pieces), terms.smooth_pulls(pieces) + program.kink_pulls
        if self.task.equalities:
            multipliers = terms.by_constraint(final_pulls, np.add)
            merit = merit.reweighted(multipliers, sqp.scales, sqp.first_levels, levels)

        first_pulls = terms.pulls(sqp.first_pieces)
        pulls = final_pulls.copy()
        pulls[terms.squared], pulls[terms.hinged] = first_pulls[terms.squared], first_pulls[terms.hinged]
        hinged = program.jacobian[terms.hinged[pieces[terms.hinged] > 0]]
        gradient, hessian = (
            pulls @ sqp.first_jacobian / unit,
            (program.hessian + 2 * hinged.T @ hinged) / unit,
        )
        if not terms.is_smooth:
            # A kink has no Hessian, but its valleys are those of the pieces' sum of squares.
            hessian += unit_gram(program.jacobian[terms.kinked])
        error = self._gradient_error(abs(final_pulls) / unit)
        lagrangian = Quadratic(unit, 0.0, gradient, hessian, error, float(self.noises[0]) / unit, self.noisy)

        normals, normal_errors = self._kink_normals(program)
        curvatures, directions = program.spectrum or _spectrum_on_face(
            hessian, np.vstack([normals, limits.held(s)])
        )
        step = Step(s, directions, curvatures, directions @ gradient, program.damping / unit)
        reduction = merit.gain(sqp.first_levels, levels) / unit
        return Solution(
            step, lagrangian, merit, reduction, first_pulls @ sqp.first_jacobian / unit, normal_errors
        )

    def _gradient_error(self, pulls: Array) -> Array:
        """Of the sum of the pieces times their pulls."""
        pairs = zip(self.models, self.errors, strict=True)
        return np.hstack([length(pulls * errors) * model.gradient_error for model, errors in pairs])

    def _kink_normals(self, program: Program) -> tuple[Array, list[Array]]:
        """The unit normals of the kinks and constraints that the step is on, and their relative error."""
        terms, rows = self.terms, program.active
        shared = terms.row_groups[rows[1:]] == terms.row_groups[rows[:-1]]
        first, second = rows[:-1][shared], rows[1:][shared]
        if not len(first):
            return program.jacobian[:0], []
        normals = program.jacobian[terms.row_pieces[first]] * terms.row_signs[first, None]
        normals -= program.jacobian[terms.row_pieces[second]] * terms.row_signs[second, None]
        sizes = np.sqrt(row_squares(normals)) + TINY
        pulls = np.bincount(terms.row_pieces[first], 1 / sizes, len(program.jacobian)).astype(float)
        return normals / sizes[:, None], [self._gradient_error(pulls)]


def _spectrum_on_face(hessian: Array, normals: Array) -> tuple[Array, Array]:
    """The curvatures in the directions that the normals leave free, and those directions as rows."""
    count, n = normals.shape
    face = np.eye(n)
    if count:
        _, widths, directions = np.linalg.svd(normals, full_matrices=count < n)
        face = directions[np.count_nonzero(widths > DEPENDENT) :]
    curvatures, directions = np.linalg.eigh(face @ hessian @ face.T)
    return curvatures, np.ascontiguousarray(directions.T @ face)
