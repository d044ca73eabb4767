import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

def learned(
    variances: _Array,
    seen: _Array,
    expected: _Array,
    noise_disbelief: float,
    max_factor: float,
    damping: float,
) -> tuple[_Array, float, float]: ...
def floored(
    variances: _Array,
    degrees: _Array,
    squares: _Array,
    values: _Array,
    magnitudes: _Array,
    point: int,
    least_quadratic: float,
    floor: float,
    largest_relative_noise: float,
) -> _Array: ...
