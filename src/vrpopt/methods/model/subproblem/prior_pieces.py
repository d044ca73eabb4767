"""The pieces of a fit with a prior, whose link is known well enough to need no differencing as a whole."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vrpopt.core.protocol import Array, Task
from vrpopt.methods.model.kriging.outputs import OutputModel
from vrpopt.methods.model.subproblem.pieces import Pieces

LOSS_STEP = 1e-6  # A loss is differenced over this share of a residual, or of its sigma if that is more.


class PriorPieces(Pieces):
    """They are the data's residuals, the prior's, and then the constraints' outputs."""

    def __init__(self, task: Task, models: Sequence[OutputModel], origin: Array, moves: Array) -> None:
        super().__init__(task, models, origin, moves)
        assert task.prior is not None and task.formula.residuals is not None
        prior, self._residuals, self.is_linked = task.prior, task.formula.residuals, False
        self._own = len(models[0].level)
        self._offset = prior.root.solve((origin[prior.places] - prior.mean) / prior.deviations)
        self._rates = prior.root.solve(moves[prior.places].T / prior.deviations)

    def at_each(self, steps: Array) -> Array:
        outputs, own = self.outputs(steps), self._own
        return np.hstack(
            [self._residuals(outputs[:, :own]), self._offset + steps @ self._rates, outputs[:, own:]]
        )

    def jacobian(self, s: Array, pieces: Array) -> Array:
        jacobian, own = self.output_jacobian(s), self._own
        return np.vstack([self._slopes(s)[:, None] * jacobian[:own], self._rates.T, jacobian[own:]])

    def hessian(self, s: Array, pieces: Array, pulls: Array) -> Array:
        """As in Gauss-Newton, it leaves out how a loss bends its residual."""
        own = self._own
        return super().hessian(
            s, pieces, np.r_[self._slopes(s) * pulls[:own], pulls[own + len(self._offset) :]]
        )

    def _slopes(self, s: Array) -> Array:
        outputs = self.outputs(s[None])[0, : self._own]
        ends = outputs + LOSS_STEP * np.outer([-1, 1], np.maximum(abs(outputs), 1))
        return np.diff(self._residuals(ends), axis=0)[0] / (ends[1] - ends[0])
