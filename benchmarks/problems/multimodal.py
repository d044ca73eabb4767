"""Problems with several minima in a box. Each seed draws another start."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from .problem import Problem

BBOB_FUNCTIONS = (3, 7, *range(15, 25))
BBOB_UNIMODAL = (1, 2, 6, 8, 9, 10, 11, 12, 13, 14)
BBOB_SIZES = (3, 6, 10)
STEP_SHARE = 0.2  # of each range, as is usual for CMA-ES on BBOB
START_MARGIN = 0.1  # A start keeps this share of the range from each bound.


@dataclass(frozen=True, eq=False)
class Landscape:
    name: str
    f: Callable[[np.ndarray], float]
    lower: np.ndarray
    upper: np.ndarray
    minimum: float | None = None

    @property
    def n(self) -> int:
        return len(self.lower)

    def problem(self, seed: int, budget: int) -> Problem:
        rng, width = np.random.default_rng([seed, *self.name.encode()]), self.upper - self.lower
        x0 = self.lower + width * rng.uniform(START_MARGIN, 1 - START_MARGIN, self.n)
        step = STEP_SHARE * width
        return Problem(self.name, self.f, x0, step, budget, self.lower, self.upper, self.minimum)


def _in_cube(
    name: str, f: Callable, n: int, lower: float, upper: float, minimum: float | None = None
) -> Landscape:
    return Landscape(name, f, np.full(n, float(lower)), np.full(n, float(upper)), minimum)


@cache
def bbob(instance: int, numbers: tuple[int, ...] = BBOB_FUNCTIONS) -> list[Landscape]:
    import cocoex

    functions = {(k, n): cocoex.BareProblem("bbob", k, n, instance) for n in BBOB_SIZES for k in numbers}
    return [
        _in_cube(f"bbob{k}-{n}-i{instance}", f, n, -5, 5, f.best_value()) for (k, n), f in functions.items()
    ]


def goldstein_price(point: np.ndarray) -> float:
    x, y = point
    first = 1 + (x + y + 1) ** 2 * (19 - 14 * x + 3 * x**2 - 14 * y + 6 * x * y + 3 * y**2)
    return first * (30 + (2 * x - 3 * y) ** 2 * (18 - 32 * x + 12 * x**2 + 48 * y - 36 * x * y + 27 * y**2))


def six_hump_camel(point: np.ndarray) -> float:
    x, y = point
    return (4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + (4 * y**2 - 4) * y**2


def styblinski_tang(x: np.ndarray) -> float:
    return float(np.sum(x**4 - 16 * x**2 + 5 * x) / 2)


# The tables of Hartmann's and Shekel's functions are those in Dixon and Szegö, Towards Global Optimisation 2.
HARTMANN_DEPTHS = np.array([1.0, 1.2, 3.0, 3.2])
HARTMANN_3 = (
    [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
    [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]],
)
HARTMANN_6 = (
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ],
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ],
)
SHEKEL_WIDTHS = np.array([1, 2, 2, 4, 4, 6, 3, 7, 5, 5]) / 10
SHEKEL_CENTRES = np.array(
    [
        [4, 1, 8, 6, 3, 2, 5, 8, 6, 7],
        [4, 1, 8, 6, 7, 9, 5, 1, 2, 3.6],
        [4, 1, 8, 6, 3, 2, 3, 8, 6, 7],
        [4, 1, 8, 6, 7, 9, 3, 1, 2, 3.6],
    ]
).T


def hartmann(steepness: list, centres: list) -> Callable[[np.ndarray], float]:
    a, p = np.array(steepness), 1e-4 * np.array(centres)
    return lambda x: float(-HARTMANN_DEPTHS @ np.exp(-(a * (x - p) ** 2).sum(axis=1)))


def shekel(count: int, x: np.ndarray) -> float:
    return float(-np.sum(1 / (((x - SHEKEL_CENTRES[:count]) ** 2).sum(axis=1) + SHEKEL_WIDTHS[:count])))


def wells(n: int, instance: int, count: int = 6) -> Callable[[np.ndarray], float]:
    """Made up: rotated elliptic wells of random depth in the unit cube."""
    rng = np.random.default_rng([n, instance])
    centres, depths = rng.uniform(0.1, 0.9, (count, n)), rng.uniform(1, 2, count)
    rotations = np.linalg.qr(rng.standard_normal((count, n, n)))[0]
    shapes = rng.lognormal(2.3, 0.5, (count, n, 1)) * rotations / np.sqrt(n)
    return lambda x: float(-depths @ (1 / (1 + (np.einsum("kij,kj->ki", shapes, x - centres) ** 2).sum(1))))


@cache
def basins(instance: int) -> list[Landscape]:
    return [
        _in_cube("goldstein-price", goldstein_price, 2, -2, 2),
        Landscape("camel", six_hump_camel, np.array([-3.0, -2.0]), np.array([3.0, 2.0])),
        _in_cube("hartmann-3", hartmann(*HARTMANN_3), 3, 0, 1),
        _in_cube("shekel5", partial(shekel, 5), 4, 0, 10),
        _in_cube("shekel10", partial(shekel, 10), 4, 0, 10),
        _in_cube("styblinski-tang", styblinski_tang, 4, -5, 5),
        _in_cube("hartmann-6", hartmann(*HARTMANN_6), 6, 0, 1),
        *(_in_cube(f"wells-{n}-i{instance}", wells(n, instance), n, 0, 1) for n in (6, 10)),
    ]


def iir_filter() -> Landscape:
    """A band-pass of three second-order sections: the radius and angle of each pair of poles and zeros.

    The zeros lie on the unit circle. The value is the mean squared error of the magnitude at the best gain.
    """
    frequencies = np.linspace(0, np.pi, 101)
    passing = (frequencies >= 0.3 * np.pi) & (frequencies <= 0.5 * np.pi)
    counted = passing | (frequencies <= 0.22 * np.pi) | (frequencies >= 0.58 * np.pi)
    delay, wanted = np.exp(-1j * frequencies[counted]), passing[counted].astype(float)

    def error(x: np.ndarray) -> float:
        radii, poles, zeros = x.reshape(3, 3, 1)
        above = 1 - 2 * np.cos(zeros) * delay + delay**2
        magnitude = abs(above / (1 - 2 * radii * np.cos(poles) * delay + radii**2 * delay**2)).prod(axis=0)
        return float(np.mean((magnitude * (magnitude @ wanted) / (magnitude @ magnitude) - wanted) ** 2))

    return Landscape("filter", error, np.zeros(9), np.repeat([0.98, np.pi, np.pi], 3))


def frequency_fit() -> Landscape:
    """The frequencies and decay rates of three modes, from a made-up noisy ring-down.

    Amplitudes and phases enter linearly, and are eliminated.
    """
    times = np.linspace(0, 2, 120)

    def modes(x: np.ndarray) -> np.ndarray:
        waves = np.exp(np.outer(times, 2j * np.pi * x[:3] - x[3:]))
        return np.hstack([waves.real, waves.imag])

    signal = modes(np.array([3.1, 7.4, 11.9, 0.5, 1.1, 1.6])) @ [1.0, 0.3, -0.5, 0.2, 0.7, 0.4]
    signal += 0.05 * np.random.default_rng(0).standard_normal(len(times))

    def misfit(x: np.ndarray) -> float:
        basis = modes(x)
        return float(np.sum((basis @ np.linalg.lstsq(basis, signal, rcond=1e-10)[0] - signal) ** 2))

    return Landscape("frequencies", misfit, np.repeat([0.5, 0.0], 3), np.repeat([15.0, 4.0], 3))


def coating() -> Landscape:
    """The mean reflectance of glass from 420 to 680 nm, under six layers of MgF₂ and TiO₂ in turn."""
    wavenumbers, indices, glass = 2 * np.pi / np.linspace(420, 680, 27), [2.35, 1.38] * 3, 1.52

    def reflectance(thicknesses: np.ndarray) -> float:
        admittance = glass
        for index, thickness in zip(indices, thicknesses, strict=True):
            tangent = 1j * np.tan(index * thickness * wavenumbers)
            admittance = index * (admittance + index * tangent) / (index + admittance * tangent)
        return float(np.mean(abs((1 - admittance) / (1 + admittance)) ** 2))

    return _in_cube("coating", reflectance, 6, 0, 200)


@cache
def applications() -> list[Landscape]:
    return [iir_filter(), frequency_fit(), coating()]
