"""The pieces of a formula as functions of the step: the outputs' models, and the link after them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from vrpopt.core.noise import VALUE_ROUNDING
from vrpopt.core.protocol import Array, Task
from vrpopt.methods.model.kriging.outputs import OutputModel
from vrpopt.methods.model.numerics import TINY, row_squares

# A link can only be called, so it is differenced. This many first steps balance rounding against truncation
# in a second difference.
DIFFERENCE_STEP = 1e-4
MIN_DIFFERENCE_STEP = 1e-3  # In a very wide trust region, the models' own rounding needs this share of it.
KINK_STEP = 1e-3  # A first difference can be this much shorter than a second one.
# Over so short a move, no smooth function departs from a parabola by this share of its change.
KINK_SHARE = 0.01


@lru_cache(maxsize=8)
def signs(count: int) -> Array:
    """Fixed signs without a pattern, so that many nudges add up as independent errors do."""
    return np.random.default_rng(0).choice([-1.0, 1.0], count)


def unit_gram(jacobian: Array) -> Array:
    """The shape of the Hessian of a sum of squares, with a mean curvature of 1."""
    gram = jacobian.T @ jacobian
    return gram * (len(gram) / (np.trace(gram) + TINY))


def linked(task: Task, points: Array, outputs: Array) -> Array:
    """A flat row of pieces for each row of points and outputs."""
    pieces, count = task.formula.pieces, len(task.equalities)
    return np.array([np.concatenate(pieces(x, y, count)) for x, y in zip(points, outputs, strict=True)])


class Pieces:
    """A step s leads to the task's point `origin + moves s`."""

    def __init__(self, task: Task, models: Sequence[OutputModel], origin: Array, moves: Array) -> None:
        self._task, self._origin, self._moves = task, origin, moves
        self._models = [(model, model.basis()) for model in models]
        self.is_linked = task.formula.link is not None
        self._stencil: tuple[Array, Array] | None = None

    def outputs(self, steps: Array) -> Array:
        parts = [basis.at(steps) @ model.coefficients + model.level for model, basis in self._models]
        return np.hstack(parts) if len(parts) > 1 else parts[0]

    def output_jacobian(self, s: Array) -> Array:
        parts = [model.coefficients.T @ basis.gradients(s) for model, basis in self._models]
        return np.vstack(parts) if len(parts) > 1 else parts[0]

    def weighted_jacobian(self, s: Array) -> Array:
        return self.output_jacobian(s) * np.concatenate([model.weights for model, _ in self._models])[:, None]

    def at_each(self, steps: Array) -> Array:
        outputs = self.outputs(steps)
        if not self.is_linked:
            return outputs
        return linked(self._task, self._origin + steps @ self._moves.T, outputs)

    def at(self, s: Array) -> Array:
        return self.at_each(s[None])[0]

    def jacobian(self, s: Array, pieces: Array) -> Array:
        """`pieces` are those at s. Where the link is undefined on one side, the other side serves."""
        if not self.is_linked:
            return self.output_jacobian(s)
        lengths = self._difference_steps()
        forward, backward = (
            self.at_each(s + np.diag(lengths)) - pieces,
            self.at_each(s - np.diag(lengths)) - pieces,
        )
        self._stencil = forward, backward
        changes = np.where(
            np.isnan(forward), -backward, np.where(np.isnan(backward), forward, (forward - backward) / 2)
        )
        return np.ascontiguousarray(np.nan_to_num(changes).T / lengths)

    def hessian(self, s: Array, pieces: Array, pulls: Array) -> Array:
        """Of the sum of the pieces times their pulls. It must follow the call of `jacobian` for this step."""
        if self._stencil is None:
            hessian, start = np.zeros((len(s), len(s))), 0
            for model, basis in self._models:
                hessian += basis.hessian(s, model.coefficients @ pulls[start : start + len(model.level)])
                start += len(model.level)
            return hessian
        lengths = self._difference_steps()
        forward, backward, nudges = self._stencil[0] @ pulls, self._stencil[1] @ pulls, np.diag(lengths)
        hessian = np.diag(forward + backward)
        for i in range(1, len(s)):
            corners = (self.at_each(s + nudges[i] + nudges[:i]) - pieces) @ pulls
            hessian[i, :i] = hessian[:i, i] = corners - forward[i] - forward[:i]
        return np.nan_to_num(hessian) / np.outer(lengths, lengths)

    def has_hidden_kink(self, s: Array, pieces: Array, pulls: Array) -> bool:
        """Whether the link bends too sharply near s for its differences to mean anything."""
        nudge = self._difference_steps() * signs(len(s))
        far, back, near, near_back = (
            self.at_each(s + np.outer([1, -1, 0.25, -0.25], nudge)) - pieces
        ) @ pulls
        wide, narrow = far + back, 16 * (near + near_back)  # For a smooth function these two are equal.
        return bool(
            abs(wide - narrow)
            > KINK_SHARE * (abs(far) + abs(back)) + VALUE_ROUNDING * abs(pieces) @ abs(pulls)
        )

    def along_tangents(self, s: Array) -> tuple[Array, Array]:
        """Lengths that stay on one side of a kink, and the pieces after a move by each."""
        lengths = KINK_STEP * self._difference_steps()
        points = self._origin + self._moves @ s + (self._moves * lengths).T
        return lengths, linked(
            self._task, points, self.outputs(s[None]) + (self.output_jacobian(s) * lengths).T
        )

    def _difference_steps(self) -> Array:
        return np.clip(DIFFERENCE_STEP / np.sqrt(row_squares(self._moves.T)), MIN_DIFFERENCE_STEP, 1)
