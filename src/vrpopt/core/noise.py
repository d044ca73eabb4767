"""Which differences between values are only noise or rounding, and which show a kink."""

from __future__ import annotations

import math

import numpy as np

from vrpopt.core.protocol import Array

VISIBLE = 4.0  # A change of this many standard deviations of the noise is not put down to luck.
VALUE_ROUNDING = 1e-13  # A value that is computed in many operations has up to this relative error.
SMOOTH_ORDER = 1.5  # A bowl rises with the square of a move and a kink with the move itself. This parts them.
ROUND_VALUES = 8  # So many values in a row do not all lack a digit by chance.

# Points on a line that show the noise. They are uneven, so that neither symmetry nor a periodic error makes
# two values alike.
LINE_NODES = np.array([-1.0, -0.77, -0.47, -0.19, 0.13, 0.41, 0.71, 0.94])


def last_digit(values: Array, level: float) -> float:
    """The worth of the last digit at this level, if the values near it were printed with few digits."""
    near = np.unique(values[values >= level])[:ROUND_VALUES]
    digits = [len(np.format_float_scientific(abs(value)).partition("e")[0]) - 1 for value in near if value]
    if not level or len(digits) < ROUND_VALUES:
        return 0.0
    return float(10.0 ** (math.floor(math.log10(abs(level))) + 1 - max(digits)))
