import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

def bent(
    axes: _Array, curvatures: _Array, directions: _Array, flat: float, log_spread: float, rate: float
) -> _Array: ...
def scaled_along(
    axes: _Array, inverse: _Array, direction: _Array, factor: float
) -> tuple[_Array, _Array]: ...
def inverted(axes: _Array) -> _Array: ...
