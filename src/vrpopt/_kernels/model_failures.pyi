import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

def propagate(
    covariance: _Array, signs: _Array, mean: float, chance: float
) -> tuple[_Array, _Array, float]: ...
