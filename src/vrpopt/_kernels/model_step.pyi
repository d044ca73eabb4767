import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

def ball_step(
    gradient: _Array, hessian: _Array, normals: _Array, lower: _Array, upper: _Array, radius: float
) -> tuple[_Array, _Array, _Array, _Array, float]: ...
def quadratic_change(gradient: _Array, hessian: _Array, s: _Array) -> float: ...
