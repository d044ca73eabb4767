"""The drag of an airfoil at a given lift, by XFOIL, whose boundary layer does not converge in patches."""

import math
import os
import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from scipy.special import comb

from .problem import Problem

REYNOLDS, LIFT, THICKNESS, ITERATIONS = 3e5, 1.0, 0.12, 30
TERMS = 4  # for each surface
CHORD = (1 - np.cos(np.linspace(0, np.pi, 81))) / 2
SECONDS = 20  # XFOIL can loop for ever once a number is NaN.
COMMANDS = f"PLOP\nG\n\nLOAD foil.dat\nPANE\nOPER\nVISC {REYNOLDS}\nITER {ITERATIONS}\nCL {LIFT}\n\nQUIT\n"


@cache
def _without_traps() -> tempfile.TemporaryDirectory[str]:
    """Debian's build stops at any floating-point exception. This library replaces the call for that."""
    folder = tempfile.TemporaryDirectory()
    source = "void _gfortran_set_fpe(int traps) {}"
    build = ["cc", "-shared", "-fPIC", "-x", "c", "-", "-o", "untrapped.so"]
    subprocess.run(build, input=source, text=True, cwd=folder.name, check=True)
    return folder


def outline(x: np.ndarray) -> np.ndarray:
    """Kulfan's shape functions for the camber and the thickness, from the trailing edge over the top."""
    k, c = np.arange(TERMS), CHORD[:, None]
    bernstein = comb(TERMS - 1, k) * c**k * (1 - c) ** k[::-1]
    camber = CHORD * (1 - CHORD) * (bernstein @ x[:TERMS])
    half = np.sqrt(CHORD) * (1 - CHORD) * (bernstein @ np.r_[1, x[TERMS:]])
    half *= THICKNESS / 2 / half.max()
    return np.column_stack([np.r_[CHORD[::-1], CHORD[1:]], np.r_[(camber + half)[::-1], (camber - half)[1:]]])


def drag(x: np.ndarray) -> float:
    environment = os.environ | {"LD_PRELOAD": str(Path(_without_traps().name, "untrapped.so"))}
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "foil.dat"), outline(x), "%.8f", header="foil", comments="")
        options = {"cwd": folder, "env": environment, "timeout": SECONDS, "capture_output": True}
        try:
            text = subprocess.run(["xfoil"], input=COMMANDS, text=True, check=False, **options).stdout
        except subprocess.TimeoutExpired:
            return math.nan
    drags = re.findall(r"CD = *(\d\.\d+)", text)
    return float(drags[-1]) if drags and "VISCAL:  Convergence failed" not in text else math.nan


def xfoil(budget: int) -> Problem:
    """The thickness is fixed, so its first weight is too."""
    x0, lower, upper = (
        np.repeat(pair, [TERMS, TERMS - 1]) for pair in ([0.08, 1.0], [-0.1, 0.2], [0.5, 2.5])
    )
    return Problem("xfoil", drag, x0, 0.1 * (upper - lower), budget, lower, upper)
