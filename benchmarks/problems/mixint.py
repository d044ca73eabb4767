"""The unimodal functions of COCO's bbob-mixint suite, in which four variables in five are integers."""

import contextlib
import tempfile
from typing import Any

import numpy as np

from .problem import Problem

FUNCTIONS = "1,2,5-14"
BUDGET_PER_VARIABLE = 200
STEP_SHARE = 0.2  # of each range


def _minimum(function: Any) -> float:
    """COCO gives the minimizer away only in a file, which it writes to the working directory."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        function._best_parameter("print")
        return float(function(np.loadtxt("._bbob_problem_best_parameter.txt")))


def mixint() -> list[Problem]:
    import cocoex

    suite = cocoex.Suite("bbob-mixint", "instances: 1", f"dimensions: 5,10 function_indices: {FUNCTIONS}")
    return [
        Problem(
            f"mixint{f.id_function}-{f.dimension}",
            lambda x, f=f, owner=suite: f(x),  # the suite must outlive its problems
            f.initial_solution,
            STEP_SHARE * (f.upper_bounds - f.lower_bounds),
            BUDGET_PER_VARIABLE * f.dimension,
            f.lower_bounds,
            f.upper_bounds,
            _minimum(f),
            integers=f.number_of_integer_variables,
        )
        for f in map(suite.get_problem, range(len(suite)))
    ]
