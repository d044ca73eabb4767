import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

def largest(array: _Array) -> float: ...
def row_squares(matrix: _Array) -> _Array: ...
