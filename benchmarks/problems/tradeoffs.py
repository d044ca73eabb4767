"""Problems with several objectives, all to be minimized: pairs of BBOB functions, and engineering designs.

The designs are textbook models in SI units, and three real simulators. A variable that spans decades is its
logarithm, for every solver alike.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .simulators import simulate_ladder, simulate_opamp

PAIRS = [
    (1, 1),
    (1, 2),
    (1, 8),
    (2, 2),
    (2, 14),
    (6, 8),
    (8, 8),
    (8, 13),
    (6, 14),
    (13, 14),
    (1, 15),
    (14, 21),
]


@dataclass(frozen=True, eq=False)
class Tradeoff:
    """`f` gives the `m` objectives and then the constraints, which are met at c <= 0."""

    name: str
    f: Callable[[np.ndarray], Sequence[float]]
    lower: np.ndarray
    upper: np.ndarray
    m: int = 2
    corners: np.ndarray | None = None  # the ideal and the nadir point, where they are known

    @property
    def n(self) -> int:
        return len(self.lower)

    @property
    def x0(self) -> np.ndarray:
        return (self.lower + self.upper) / 2

    @cached_property
    def n_constraints(self) -> int:
        return len(self.f(self.x0)) - self.m


def pair(first: int, second: int, n: int, instances: tuple[int, int] = (2, 4)) -> Tradeoff:
    """As in COCO's bbob-biobj, whose first instance is the default."""
    import cocoex

    f, g = (
        cocoex.BareProblem("bbob", each, n, i) for each, i in zip((first, second), instances, strict=True)
    )
    corners = np.array([[f.best_value(), g.best_value()], [f(g.best_parameter()), g(f.best_parameter())]])
    name, box = f"bbob{first}+{second}-{n}", np.full(n, 5.0)
    return Tradeoff(name, lambda x: [f(x), g(x)], -box, box, corners=corners)


def pairs() -> list[Tradeoff]:
    return [pair(first, second, 5) for first, second in PAIRS]


def cantilever(x: np.ndarray) -> list[float]:
    """Mass and deflection of a beam of three boxes, with a limit on the stress and on slenderness."""
    widths, heights, arms = x[:3], x[3:], np.array([3.0, 2.0, 1.0])
    inertias = widths * heights**3 / 12
    deflection = 20e3 / (3 * 210e9) * ((arms**3 - (arms - 1) ** 3) / inertias).sum()
    stresses = 20e3 * arms * heights / (2 * inertias)
    return [7850 * widths @ heights, deflection, *stresses / 200e6 - 1, (heights / widths).max() / 12 - 1]


def controller(x: np.ndarray) -> list[float]:
    """Disturbance error and noise gain of a PID controller on a plant with delay, at a robust margin."""
    gain, integral, derivative, lag = np.exp(x)
    w = np.geomspace(1e-3, 1e2, 300)
    s = 1j * w
    plant = np.exp(-0.5 * s) / ((1 + 4 * s) * (1 + s) ** 2)
    control = gain * (1 + 1 / (integral * s) + derivative * s) / (1 + lag * s) ** 2
    difference = 1 + plant * control
    if abs(np.unwrap(np.angle(difference))[-1]) > math.pi:  # The loop is unstable.
        return [math.nan] * 3
    error, noise = (abs(part / difference) ** 2 @ np.gradient(w) / math.pi for part in (plant, control))
    return [error, noise**0.5, 1 / abs(difference).min() - 1.8]


def heat_sink(x: np.ndarray) -> list[float]:
    """Thermal resistance, fan power and mass of plate fins, in laminar flow."""
    gap, thickness, height, length, speed = np.exp(x)
    fins, diameter = 0.1 / (gap + thickness), 2 * gap * height / (gap + height)
    reynolds = speed * diameter / 1.6e-5
    transfer = 0.026 / diameter * (7.54**3 + 1.85**3 * 0.7 * reynolds * diameter / length) ** (1 / 3)
    reach = height * math.sqrt(2 * transfer / (200 * thickness))
    conductance = transfer * fins * length * (2 * height * math.tanh(reach) / reach + gap)
    flow = speed * fins * gap * height
    resistance = 1 / (1200 * flow * -math.expm1(-conductance / (1200 * flow)))
    drop = (96 / reynolds * length / diameter + 1.2) * 0.6 * speed**2
    mass = 2700 * length * (fins * thickness * height + 0.1 * 0.004)
    return [resistance, drop * flow, mass, reynolds / 2300 - 1, resistance / 1.5 - 1]


def suspension(x: np.ndarray) -> list[float]:
    """Discomfort, changes in the tyre's load, and travel of a quarter car with an inerter on a rough road."""
    spring, damper, inerter, tyre = np.exp(x)
    w = np.geomspace(1, 200, 200)
    strut = spring + 1j * w * damper - inerter * w**2
    body_over_wheel = strut / (strut - 300 * w**2)
    wheel = tyre / (tyre - 40 * w**2 + strut * (1 - body_over_wheel))
    responses = w**2 * wheel * body_over_wheel, tyre * (wheel - 1), wheel * (1 - body_over_wheel)
    return [math.sqrt(abs(each) ** 2 @ (1e-4 * np.gradient(w) / w**2)) for each in responses]


def reactor(x: np.ndarray) -> list[float]:
    """Yield of B in A → B → C, and the time of a batch that has five temperatures."""
    a, b, span = 1.0, 0.0, math.exp(x[5]) / 5
    for temperature in x[:5]:
        first, second = 4000 * math.exp(-2500 / temperature), 620000 * math.exp(-5000 / temperature)
        b = b * math.exp(-second * span)
        b += a * first / (second - first) * (math.exp(-first * span) - math.exp(-second * span))
        a *= math.exp(-first * span)
    return [-b, 5 * span]


def coating(x: np.ndarray) -> list[float]:
    """Mean reflectance and thickness of four layers on germanium. Interference makes many local fronts."""
    waves, admittance = np.linspace(3.0, 5.0, 21), 4.0
    for index, thickness in zip((2.2, 4.0, 2.2, 1.38), x, strict=True):
        turn = 1j * np.tan(2 * math.pi * index * thickness / waves)
        admittance = index * (admittance + index * turn) / (index + admittance * turn)
    return [float(np.mean(abs((1 - admittance) / (1 + admittance)) ** 2)), x.sum()]


def rocket(x: np.ndarray) -> list[float]:
    """Mass at lift-off and final speed of three stages, each with its propellant and its thrust."""
    mass, speed, constraints = 1000.0, 0.0, []
    for propellant, thrust, exhaust in zip(np.exp(x[:3]), np.exp(x[3:]), (4300, 3300, 2800), strict=True):
        empty = mass + 0.07 * propellant + thrust / 600 + 150
        mass = empty + propellant
        speed += exhaust * math.log(mass / empty) - 1e4 * propellant / thrust
        constraints.append(thrust / empty / 60 - 1)
    return [mass, -speed, *constraints, 1 - thrust / mass / 12]


def inductor(x: np.ndarray) -> list[float]:
    """Loss and mass of a gapped choke for 10 A, with 1 mH and no saturation."""
    leg, window, turns, gap = np.exp(x)
    path, turn = 4 * (window + leg), 4 * leg + math.pi * window
    inductance = 4e-7 * math.pi * turns**2 * leg**2 / (gap + path / 2000) * (1 + 2 * gap / leg)
    flux, copper = 10 * inductance / (turns * leg**2), 0.4 * window**2
    loss = 100 * 2e-8 * turns**2 * turn / copper + 4e5 * flux**2.5 * path * leg**2
    return [loss, 4800 * path * leg**2 + 8900 * turn * copper, 1 - inductance / 1e-3, flux / 0.35 - 1]


def mast(x: np.ndarray) -> list[float]:
    """Mass and sway of a tower of two tubes. It must not resonate with its rotor."""
    diameters, walls = x[:2], x[2:]
    inertias, masses = math.pi / 8 * diameters**3 * walls, 7850 * math.pi * 20 * diameters * walls
    compliance = 20**3 / (3 * 210e9) * (7 / inertias[0] + 1 / inertias[1])
    frequency = 1 / (2 * math.pi * math.sqrt(compliance * (2e4 + masses @ [0.03, 0.45])))
    stresses = 1e5 * np.array([40, 20]) * diameters / (2 * inertias)
    buckling = stresses / (0.06 * 210e9 * walls / diameters)
    return [masses.sum(), 1e5 * compliance, 0.12 - abs(frequency - 0.9), *buckling - 1]


def opamp(x: np.ndarray) -> list[float]:
    """Supply current and bandwidth in ngspice, with 70 dB at 1 kHz and 60° of phase margin."""
    supply, _, gain, unity, lag = simulate_opamp(np.exp(x))
    return [supply, -unity, 70 - gain, 60 - (180 + math.degrees(lag))]


def ladder(x: np.ndarray) -> list[float]:
    """The worst loss in the pass band and the leak in the stop band of a filter, in ngspice."""
    _, bottom, leak = simulate_ladder(np.exp(x))
    return [-bottom, leak, -bottom - 6]


def airfoil(x: np.ndarray) -> list[float]:
    """Drag and thickness in NeuralFoil at Re = 1e6, with a lift coefficient of 0.8."""
    import neuralfoil

    upper, lower = (np.interp(np.arange(8), [0, 3.5, 7], side) for side in (x[:3], x[3:6]))
    shape = {"upper_weights": upper, "lower_weights": lower, "leading_edge_weight": 0, "TE_thickness": 0}
    out = neuralfoil.get_aero_from_kulfan_parameters(shape, x[6], Re=1e6, model_size="small")
    bernstein = np.array([math.comb(7, i) * 0.3**i * 0.7 ** (7 - i) for i in range(8)])
    thickness = math.sqrt(0.3) * 0.7 * (upper - lower) @ bernstein
    return [out["CD"].item(), -thickness, 0.8 - out["CL"].item()]


def designs() -> list[Tradeoff]:
    def linear(f: Callable, lower: list[float], upper: list[float], m: int = 2) -> Tradeoff:
        return Tradeoff(f.__name__, f, np.array(lower, dtype=float), np.array(upper, dtype=float), m)

    def logs(f: Callable, lower: Sequence[float], upper: Sequence[float], m: int = 2) -> Tradeoff:
        return Tradeoff(f.__name__, f, np.log(lower), np.log(upper), m)

    amplifier = np.array([10e-6, 10e-6, 10e-6, 50e-6, 25e-6, 3e-12, 1e3])
    components = np.array([*[0.8e-6] * 3, *[330e-12] * 4, 47e-12, 100e-12])
    return [
        linear(cantilever, [0.01] * 3 + [0.05] * 3, [0.08] * 3 + [0.5] * 3),
        logs(controller, [0.2, 1, 0.1, 0.03], [8, 20, 4, 2]),
        logs(heat_sink, [1e-3, 3e-4, 0.01, 0.03, 0.5], [8e-3, 3e-3, 0.06, 0.15, 10], m=3),
        logs(suspension, [8e3, 300, 1, 1.2e5], [8e4, 8e3, 100, 3e5], m=3),
        linear(reactor, [298] * 5 + [-3], [398] * 5 + [1]),
        linear(coating, [0] * 4, [0.4, 0.4, 0.8, 1.0]),
        logs(rocket, [5e2, 3e3, 2e4, 1e4, 6e4, 5e5], [2e4, 1e5, 6e5, 3e5, 2e6, 1e7]),
        logs(inductor, [0.01, 0.01, 10, 3e-4], [0.06, 0.08, 200, 1e-2]),
        linear(mast, [1, 0.8, 0.006, 0.004], [4, 3, 0.03, 0.03]),
        logs(opamp, amplifier / 5, amplifier * 5),
        logs(ladder, components / 3, components * 3),
        linear(airfoil, [0.1, 0.1, 0.1, -0.35, -0.35, -0.1, 0], [0.45, 0.5, 0.45, -0.05, 0.1, 0.1, 8]),
    ]
