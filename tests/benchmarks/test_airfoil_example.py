import runpy
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "airfoil.py"


@pytest.mark.parametrize("optimizer", ["with_vrpopt", "with_cobyqa"])
def test_the_drag_falls_once_the_requirements_are_met(optimizer):
    least_drag = runpy.run_path(str(EXAMPLE))[optimizer](80)
    assert least_drag[0] == float("inf")  # the start is too thin, and lifts too little
    assert least_drag[-1] < 70
