import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

def weighted_by_cost(
    root: _Array,
    directions: _Array,
    curvatures: _Array,
    gradients: _Array,
    damping: float,
    reduction: float,
    least_curvature: float,
) -> _Array: ...
def rescale(root: _Array) -> tuple[float, float]: ...
def favoured(root: _Array, draw: _Array) -> _Array: ...
def measured(root: _Array, direction: _Array, share: float) -> _Array: ...
