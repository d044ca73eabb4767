import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

def nearest_first(
    points: _Array, centre: _Array, inverse: _Array
) -> tuple[_Array, _Array, NDArray[np.intp]]: ...
def highest_rise(
    values: _Array,
    squares: _Array,
    level: float,
    size: int,
    n: int,
    penalty_gap: float,
    constant_gap: float,
    largest: float,
) -> float: ...
def find_row(points: _Array, point: _Array) -> int | None: ...
