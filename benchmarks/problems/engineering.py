"""Five textbook problems of constrained design, with all variables continuous."""

from collections.abc import Callable, Sequence

import numpy as np

from .problem import Constraints, Problem, usual_step

BUDGET_PER_VARIABLE = 200


def welded_beam(x: np.ndarray) -> list[float]:
    weld, length, depth, width = x
    load, span, modulus, shear_modulus = 6000, 14, 30e6, 12e6
    radius = np.hypot(length, weld + depth) / 2
    inertia = 2 * 2**0.5 * weld * length * (length**2 / 12 + (weld + depth) ** 2 / 4)
    direct, twisting = load / (2**0.5 * weld * length), load * (span + length / 2) * radius / inertia
    shear = np.sqrt(direct**2 + direct * twisting * length / radius + twisting**2)
    buckling = 4.013 * modulus * depth * width**3 / 6 / span**2
    buckling *= 1 - depth / (2 * span) * np.sqrt(modulus / (4 * shear_modulus))
    return [
        1.10471 * weld**2 * length + 0.04811 * depth * width * (span + length),
        shear - 13600,
        6 * load * span / (width * depth**2) - 30000,
        weld - width,
        4 * load * span**3 / (modulus * depth**3 * width) - 0.25,
        load - buckling,
    ]


def spring(x: np.ndarray) -> list[float]:
    wire, coil, turns = x
    return [
        (turns + 2) * coil * wire**2,
        1 - coil**3 * turns / (71785 * wire**4),
        (4 * coil**2 - wire * coil) / (12566 * wire**3 * (coil - wire)) + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    ]


def three_bars(x: np.ndarray) -> list[float]:
    outer, middle = x
    stiffness = 2**0.5 * outer**2 + 2 * outer * middle
    stresses = (2**0.5 * outer + middle) / stiffness, middle / stiffness, 1 / (outer + 2**0.5 * middle)
    return [100 * (2 * 2**0.5 * outer + middle), *(2 * stress - 2 for stress in stresses)]


def hollow_cantilever(x: np.ndarray) -> list[float]:
    return [0.0624 * x.sum(), np.array([61, 37, 19, 7, 1]) @ x**-3.0 - 1]


def speed_reducer(x: np.ndarray) -> list[float]:
    face, module, teeth, span1, span2, shaft1, shaft2 = x
    weight = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    weight += 7.4777 * (shaft1**3 + shaft2**3) - 1.508 * face * (shaft1**2 + shaft2**2)
    pitch = module * teeth
    return [
        weight + 0.7854 * (span1 * shaft1**2 + span2 * shaft2**2),
        27 / (face * module * pitch) - 1,
        397.5 / (face * pitch**2) - 1,
        1.93 * span1**3 / (pitch * shaft1**4) - 1,
        1.93 * span2**3 / (pitch * shaft2**4) - 1,
        np.sqrt((745 * span1 / pitch) ** 2 + 16.9e6) / (110 * shaft1**3) - 1,
        np.sqrt((745 * span2 / pitch) ** 2 + 157.5e6) / (85 * shaft2**3) - 1,
        pitch / 40 - 1,
        5 * module / face - 1,
        face / (12 * module) - 1,
        (1.5 * shaft1 + 1.9) / span1 - 1,
        (1.1 * shaft2 + 1.9) / span2 - 1,
    ]


def _problem(levels: Callable[[np.ndarray], list[float]], *rows: Sequence[float]) -> Problem:
    x0, lower, upper = np.array(rows, dtype=float)
    constraints = Constraints(lambda x: np.array(levels(x)[1:]), np.zeros(len(levels(x0)) - 1, dtype=bool))
    name, step, budget = levels.__name__.replace("_", "-"), usual_step(x0, upper - lower), BUDGET_PER_VARIABLE
    return Problem(name, lambda x: levels(x)[0], x0, step, budget * len(x0), lower, upper, None, constraints)


def engineering() -> list[Problem]:
    return [
        _problem(welded_beam, [0.4, 5, 7, 0.5], [0.1] * 4, [2, 10, 10, 2]),
        _problem(spring, [0.06, 0.5, 9], [0.05, 0.25, 2], [0.2, 1.3, 15]),
        _problem(three_bars, [0.9, 0.6], [0.01] * 2, [1] * 2),
        _problem(hollow_cantilever, [6] * 5, [1] * 5, [20] * 5),
        _problem(
            speed_reducer,
            [3.55, 0.71, 20, 8, 8, 3.6, 5.4],
            [2.6, 0.7, 17, 7.3, 7.3, 2.9, 5],
            [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5],
        ),
    ]
