import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

class Regression:
    coefficients: _Array
    root: _Array
    weights: _Array
    misfits: _Array
    def __init__(
        self,
        z: _Array,
        t: _Array,
        features: _Array,
        diagonals: _Array,
        variances: _Array,
        values: _Array,
        nugget: float,
    ) -> None: ...
    def second_moment(self) -> _Array: ...
    def evidence(self) -> tuple[_Array, _Array]: ...
