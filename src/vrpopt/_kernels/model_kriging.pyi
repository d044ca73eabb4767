import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

class Regression:
    def fit(
        self,
        s: _Array,
        squares: _Array,
        axes: _Array,
        magnitudes: _Array,
        degrees: _Array,
        variances: _Array,
        values: _Array,
        nugget: float,
    ) -> tuple[float, _Array, _Array, float, _Array, _Array]: ...
    def evidence(self) -> tuple[_Array, _Array]: ...
