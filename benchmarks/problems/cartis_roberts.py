"""The least-squares problems of Cartis and Roberts (2019), with n from 25 to 120, as optimagic poses them.

Like its own benchmark, this leaves out the bounds that six of them have.
"""

import numpy as np

from .problem import Outputs, Problem, usual_step

BUDGET_PER_VARIABLE = 50


def _problem(name: str, entry: dict) -> Problem:
    x0, outputs = np.array(entry["start_x"], dtype=float), Outputs(entry["fun"])
    return Problem(
        f"{name}-{len(x0)}",
        outputs.f,
        x0,
        usual_step(x0),
        BUDGET_PER_VARIABLE * len(x0),
        minimum=entry["solution_criterion"],
        outputs=outputs,
    )


def cartis_roberts() -> list[Problem]:
    from optimagic.benchmarking.cartis_roberts import CARTIS_ROBERTS_PROBLEMS

    return [_problem(name, entry) for name, entry in CARTIS_ROBERTS_PROBLEMS.items()]
