import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

def kinked_step(
    gradient: _Array,
    hessian: _Array,
    normals: _Array,
    constants: _Array,
    starts: NDArray[np.intp],
    hinges: int,
    radius: float,
) -> tuple[_Array, _Array, float]: ...
