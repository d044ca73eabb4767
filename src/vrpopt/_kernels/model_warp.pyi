import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

def warped(rises: _Array, power: float, shift: float, lowest: float) -> _Array: ...
def normalized(
    rises: _Array, level: float, power: float, shift: float, lowest: float
) -> tuple[float, _Array, _Array]: ...
def candidates(values: _Array, rises: _Array, unit: float, shifts: _Array) -> tuple[_Array, _Array]: ...
