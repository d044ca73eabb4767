import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

def normalize(vector: _Array) -> None: ...
def room(x: _Array, u: _Array, lower: _Array, upper: _Array) -> tuple[float, float]: ...
