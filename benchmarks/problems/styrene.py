"""STYRENE: a chemical plant with four pass/fail constraints, seven measured ones, and runs that fail.

Audet, Béchard and Le Digabel, Journal of Global Optimization 41 (2008). The program is theirs.
"""

import math
import subprocess
import tempfile
from functools import lru_cache
from pathlib import Path

import numpy as np

from .problem import Constraints, Problem

START = np.array([54.0, 66, 86, 8, 29, 51, 32, 15])  # its authors' feasible one
BEST_KNOWN = -3.37137e7
FLAGS, CONSTRAINTS = 4, 11
UNDEFINED = 1e20  # It prints this for an output that it could not compute.
STEP = 10.0  # a tenth of each range, which is NOMAD's first frame


def styrene(program: Path, budget: int) -> Problem:
    @lru_cache(maxsize=1)
    def simulate(text: str) -> np.ndarray:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "x.txt")).write_text(text)
            words = subprocess.run(
                [program, path], capture_output=True, text=True, check=False
            ).stdout.split()
        if (
            len(words) != CONSTRAINTS + 1
            or not (abs(outputs := np.array(words, dtype=float)) < UNDEFINED).all()
        ):
            return np.full(CONSTRAINTS + 1, math.nan)
        return outputs

    def outputs(x: np.ndarray) -> np.ndarray:
        return simulate(" ".join(f"{value:.17g}" for value in x))

    n, constraints = len(START), Constraints(lambda x: outputs(x)[:-1], np.zeros(CONSTRAINTS, dtype=bool))
    box = np.zeros(n), np.full(n, 100.0)
    return Problem(
        "styrene", lambda x: outputs(x)[-1], START, np.full(n, STEP), budget, *box, BEST_KNOWN, constraints
    )
