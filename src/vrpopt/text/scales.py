"""The scale on which a quantity is best shown."""

import numpy as np
from numpy.typing import NDArray

_SKEW = 10  # Beyond this ratio to the median, a linear axis crowds half the points into a tenth of itself.


def spans_decades(values: NDArray[np.float64]) -> bool:
    """Whether they need a log scale. Values that merely end near zero do not."""
    return bool(values.min() > 0 and values.max() > _SKEW * np.median(values))
