"""The covariance of a fit's parameters from its Jacobian, and the combinations that have none."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from vrpopt.core.protocol import Array
from vrpopt.stages.measurement.sensitivity import Sensitivity

# A fitted value is rarely much smaller than its own error. So an error this many times both the value and
# the step says that the search has not felt the parameter at all.
BOUNDLESS = 1e3

# A response that is hidden by its own uncertainty still sets a least error. The fault lies with the data,
# and not with the measurement, if that is this share of the parameters' size and this many times the least.
_LEAST_HIDDEN_ERROR = 0.3
_LEAST_HIDDEN_RATIO = 30.0

# A fit without any scatter has no errors, and yet its parameters can be undetermined. So they are judged
# at no less scatter than gives the best determined combination this relative error, unless every response
# is so many times its threshold.
_LEAST_SCATTER, _CLEAR = 1e-6, 100.0

# A parameter takes part in an undetermined move if that would multiply its error by the first factor, and
# if it moves by the second share of the one that moves most, each relative to its size.
_DOMINANT = 3.0
_LEAST_SHARE = 1e-4


@dataclass(frozen=True)
class Covariance:
    """The rows of `root` span what the data determine. Each row of `undetermined` changes no residual."""

    root: Array  # Its product with itself is the covariance, for residuals with a deviation of 1.
    undetermined: Array
    is_resolved: bool  # whether every response that went into the matrix stood out from its uncertainty

    @classmethod
    def of(cls, sensitivity: Sensitivity, deviation: float, sizes: Array) -> Covariance:
        """`deviation` is the standard deviation of a residual, and `sizes` has one for each variable."""
        responses, thresholds = sensitivity.responses, sensitivity.thresholds
        hidden = responses <= thresholds
        roots = sensitivity.moves / np.maximum(responses, thresholds)[:, None] / sizes
        lengths = np.linalg.norm(roots, axis=1)
        scatter = max(deviation, _LEAST_SCATTER / lengths.min())
        seen = ~hidden | (lengths < max(_LEAST_HIDDEN_ERROR / scatter, _LEAST_HIDDEN_RATIO * lengths.min()))
        # Any amount of a move without a response can be mixed into the others, and is taken out again.
        idle = np.linalg.qr(roots[~seen].T)[0]
        roots[seen] -= roots[seen] @ idle @ idle.T
        _, lengths, axes = np.linalg.svd(roots[seen], full_matrices=False)
        is_clear = (responses > _CLEAR * thresholds).all()
        boundless = (deviation if is_clear else scatter) * lengths > BOUNDLESS
        principal = lengths[:, None] * axes
        determined = principal[~boundless] if boundless.any() else roots[seen]
        loose = np.vstack([roots[~seen], principal[boundless]])

        dominant = np.abs(loose) > _DOMINANT * np.linalg.norm(determined, axis=0)
        loose = np.where(dominant | ~dominant.any(axis=1, keepdims=True), loose, 0)
        return cls(determined * sizes, _separate(loose) * sizes, not (seen & hidden).any())


def _separate(moves: Array) -> Array:
    """Moves that span the same space, in which unrelated parameters do not mix."""
    if not len(moves):
        return moves
    moves = moves / np.abs(moves).max(axis=1, keepdims=True)
    pivots = np.sort(qr(moves, mode="r", pivoting=True)[1][: len(moves)])
    echelon = np.linalg.pinv(moves[:, pivots]) @ moves
    echelon[np.abs(echelon) < _LEAST_SHARE] = 0
    return echelon[echelon.any(axis=1)]
