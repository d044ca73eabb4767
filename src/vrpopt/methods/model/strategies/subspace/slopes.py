"""The residuals' slopes within a span, by kriging with a normal prior on the gradient.

That prior takes the place of an opening: any number of points gives a model, from matrices of their own size.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.kriging import reml
from vrpopt.methods.model.numerics import TINY, require_finite, row_squares

# Beside the linear term, the kernel has curvature that similar moves share, a remainder, and noise. Their
# variances are relative to the linear term's, for a move of size 1.
FIRST_VARIANCES = (1e-2, 1e-2, 1e-9)
VARIANCE_LIMITS = (1e-14, 1e3)  # From further out, a term could not come back in time.
REML_PASSES, MAX_VARIANCE_FACTOR = 2, 10.0  # One pass changes a variance by at most this factor.


@saved
@dataclass(frozen=True)
class Slopes:
    """A move changes the residuals by `move @ matrix`, with a squared error of `move @ doubt @ move`."""

    matrix: Array
    doubt: Array
    variance: float  # A move of size 1 in a new direction has this squared effect.


@saved
@dataclass
class SlopeKriging:
    variances: Array = field(default_factory=lambda: np.array(FIRST_VARIANCES))

    @property
    def noise_size(self) -> float:
        """The size of a move whose effect is as large as the noise."""
        return float(self.variances[-1] ** 0.5)

    def fit(self, moves: Array, rises: Array, metric: Array) -> Slopes:
        """From the centre to each other point. A move has the squared size `move @ metric @ move`."""
        duals = moves @ metric
        linear = duals @ moves.T
        effects = _effects(rises, linear.diagonal())
        # The centre's noise is in every rise.
        terms = np.array([effects**2, np.diag(effects.diagonal() ** 2), (np.eye(len(moves)) + 1) / 2])
        for _ in range(REML_PASSES):
            kernel = linear + np.tensordot(self.variances, terms, 1)
            inverse = reml.with_least_nugget(partial(_inverse, kernel))
            coefficients = inverse @ rises
            self._learn([linear, *terms], coefficients @ coefficients.T, inverse)
        weights, variance = duals.T @ inverse, np.vdot(coefficients, rises) / len(moves)
        slopes = Slopes(weights @ rises, variance * (metric - weights @ duals), float(variance))
        require_finite(slopes.matrix, slopes.doubt)
        return slopes

    def _learn(self, terms: list[Array], seen: Array, expected: Array) -> None:
        """MacKay's update, pooled over the residuals."""
        ratios = np.array(
            [(abs(np.vdot(seen, term)) + TINY) / (abs(np.vdot(expected, term)) + TINY) for term in terms]
        )
        factors = np.clip(ratios[1:] / ratios[0], 1 / MAX_VARIANCE_FACTOR, MAX_VARIANCE_FACTOR)
        self.variances = np.clip(self.variances * factors**reml.REML_DAMPING, *VARIANCE_LIMITS)


def _effects(rises: Array, squares: Array) -> Array:
    """How alike each two moves are in what they do, scaled like the products of the moves themselves.

    Residuals bend along the few directions that they respond to. The strongest response would hide the
    others, so all are taken half of the way to equal strength.
    """
    rates = rises / np.sqrt(squares + TINY)[:, None]
    strengths, axes = np.linalg.eigh(rates.T @ rates / len(rates))
    rises = rises @ axes / (np.maximum(strengths, 0) + 1) ** 0.25
    return rises @ rises.T / (np.mean(row_squares(rises) / (squares + TINY)) + TINY)


def _inverse(kernel: Array, nugget: float) -> Array:
    factor = cho_factor(kernel + nugget * np.diag(kernel.diagonal()), check_finite=False)
    return cho_solve(factor, np.eye(len(kernel)), check_finite=False)
