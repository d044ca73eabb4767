"""Thirty sums of squares, most after Moré, Garbow and Hillstrom (1981)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike

from .problem import Outputs, Problem, usual_step

BUDGET_PER_VARIABLE = 500

# fmt: off
BARD_DATA = np.array([
    0.14, 0.18, 0.22, 0.25, 0.29, 0.32, 0.35, 0.39, 0.37, 0.58, 0.73, 0.96, 1.34, 2.10, 4.39])
MEYER_DATA = np.array([
    34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872])
KOWALIK_INPUT = np.array([4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625])
KOWALIK_DATA = np.array([
    0.1957, 0.1947, 0.1735, 0.1600, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246])
OSBORNE_DATA = np.array([
    0.844, 0.908, 0.932, 0.936, 0.925, 0.908, 0.881, 0.850, 0.818, 0.784, 0.751,
    0.718, 0.685, 0.658, 0.628, 0.603, 0.580, 0.558, 0.538, 0.522, 0.506, 0.490,
    0.478, 0.467, 0.457, 0.448, 0.438, 0.431, 0.424, 0.420, 0.414, 0.411, 0.406])
# fmt: on

_starts: list[tuple[Callable[[np.ndarray], ArrayLike], np.ndarray]] = []


def starting_at(*starts: ArrayLike) -> Callable:
    """Registers a function of residuals, as one problem for each start."""

    def register(residuals: Callable) -> Callable:
        _starts.extend((residuals, np.array(start, dtype=float)) for start in starts)
        return residuals

    return register


def count(k: int) -> np.ndarray:
    return np.arange(1.0, k + 1)


def neighbours(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    padded = np.concatenate([[0.0], x, [0.0]])
    return padded[:-2], padded[2:]


@starting_at([-1.2, 1])
def rosenbrock(x: np.ndarray) -> ArrayLike:
    return np.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


@starting_at([0.5, -2])
def freudenstein(x: np.ndarray) -> ArrayLike:
    a, b = x
    return [a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b]


@starting_at([1, 1])
def beale(x: np.ndarray) -> ArrayLike:
    return [1.5, 2.25, 2.625] - x[0] * (1 - x[1] ** count(3))


@starting_at([0.3, 0.4])
def jennrich(x: np.ndarray) -> ArrayLike:
    t = count(10)
    return 2 + 2 * t - np.exp(t * x[0]) - np.exp(t * x[1])


@starting_at([-1, 0, 0])
def helix(x: np.ndarray) -> ArrayLike:
    turns = np.arctan2(x[1], x[0]) / (2 * np.pi)
    if turns < -0.25:
        turns += 1
    return [10 * (x[2] - 10 * turns), 10 * (np.hypot(x[0], x[1]) - 1), x[2]]


@starting_at([1, 1, 1])
def bard(x: np.ndarray) -> ArrayLike:
    rising = count(15)
    falling = rising[::-1]
    return BARD_DATA - x[0] - rising / (falling * x[1] + np.minimum(rising, falling) * x[2])


@starting_at([0.02, 4000, 250])
def meyer(x: np.ndarray) -> ArrayLike:
    temperature = 45 + 5 * count(16)
    return x[0] * np.exp(x[1] / (temperature + x[2])) - MEYER_DATA


@starting_at([0, 10, 20])
def box(x: np.ndarray) -> ArrayLike:
    t = count(10) / 10
    return np.exp(-t * x[0]) - np.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-count(10)))


@starting_at([3, -1, 0, 1], [3, -1, 0, 1] * 3)
def powell(x: np.ndarray) -> ArrayLike:
    a, b, c, d = (x[i::4] for i in range(4))
    return np.concatenate([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


@starting_at([-3, -1, -3, -1])
def wood(x: np.ndarray) -> ArrayLike:
    a, b, c, d = x
    return [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c, 10**0.5 * (b + d - 2), (b - d) / 10**0.5]


@starting_at([0.25, 0.39, 0.415, 0.39])
def kowalik(x: np.ndarray) -> ArrayLike:
    u = KOWALIK_INPUT
    return KOWALIK_DATA - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


@starting_at([25, 5, -5, -1])
def browndennis(x: np.ndarray) -> ArrayLike:
    t = count(20) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


@starting_at([0.5, 1.5, -1, 0.01, 0.02])
def osborne(x: np.ndarray) -> ArrayLike:
    t = np.arange(0.0, 330, 10)
    return OSBORNE_DATA - x[0] - x[1] * np.exp(-t * x[3]) - x[2] * np.exp(-t * x[4])


@starting_at([1, 2, 1, 1, 1, 1])
def biggs(x: np.ndarray) -> ArrayLike:
    t = count(13) / 10
    data = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return x[2] * np.exp(-t * x[0]) - x[3] * np.exp(-t * x[1]) + x[5] * np.exp(-t * x[4]) - data


@starting_at(np.zeros(6), np.zeros(9))
def watson(x: np.ndarray) -> ArrayLike:
    basis = np.vander(count(29) / 29, len(x), increasing=True)
    derivative = basis[:, :-1] @ (count(len(x) - 1) * x[1:])
    return np.append(derivative - (basis @ x) ** 2 - 1, [x[0], x[1] - x[0] ** 2 - 1])


@starting_at(count(6) / 7, count(10) / 11)
def chebyquad(x: np.ndarray) -> ArrayLike:
    integrals = [0 if degree % 2 else 1 / (1 - degree**2) for degree in range(1, len(x) + 1)]
    return np.polynomial.chebyshev.chebvander(2 * x - 1, len(x))[:, 1:].mean(axis=0) - integrals


@starting_at(count(8))
def penalty(x: np.ndarray) -> ArrayLike:
    return np.append(1e-5**0.5 * (x - 1), x @ x - 0.25)


@starting_at(1 - count(10) / 10)
def vardim(x: np.ndarray) -> ArrayLike:
    moment = count(len(x)) @ (x - 1)
    return np.append(x - 1, [moment, moment**2])


@starting_at(np.full(10, 0.1))
def trig(x: np.ndarray) -> ArrayLike:
    cosines = np.cos(x)
    return len(x) - cosines.sum() + count(len(x)) * (1 - cosines) - np.sin(x)


@starting_at(np.full(10, 0.5))
def almostlinear(x: np.ndarray) -> ArrayLike:
    return np.append(x[:-1] + x.sum() - len(x) - 1, x.prod() - 1)


@starting_at(count(12) / 13 * (count(12) / 13 - 1))
def boundary(x: np.ndarray) -> ArrayLike:
    left, right = neighbours(x)
    spacing = 1 / (len(x) + 1)
    return 2 * x - left - right + spacing**2 * (x + spacing * count(len(x)) + 1) ** 3 / 2


@starting_at(np.full(15, -1))
def broyden(x: np.ndarray) -> ArrayLike:
    left, right = neighbours(x)
    return (3 - 2 * x) * x - left - 2 * right + 1


@starting_at(np.ones(12))
def bdqrtic(x: np.ndarray) -> ArrayLike:
    banded = np.correlate(x[:-1] ** 2, count(4))
    return np.concatenate([3 - 4 * x[:-4], banded + 5 * x[-1] ** 2])


@starting_at(np.full(5, 0.5))
def cube(x: np.ndarray) -> ArrayLike:
    return np.append(x[0] - 1, 10 * (x[1:] - x[:-1] ** 3))


@starting_at(np.zeros(10))
def chainrosen(x: np.ndarray) -> ArrayLike:
    return rosenbrock(x)


def _spectrum(x: np.ndarray) -> np.ndarray:
    heights, sharpness, positions = x[1:4], x[5:8], x[8:11]
    peaks = np.exp(-((PEAKS_TIMES[:, None] - positions) ** 2) * sharpness) @ heights
    return x[0] * np.exp(-PEAKS_TIMES * x[4]) + peaks


PEAKS_TIMES = np.linspace(0, 6.4, 65)
PEAKS_DATA = _spectrum(np.array([1.31, 0.43, 0.63, 0.6, 0.75, 0.9, 1.37, 4.82, 2.4, 4.57, 5.68]))
PEAKS_DATA += 0.02 * np.sin(37 * PEAKS_TIMES**2)


@starting_at([1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5])
def peaks(x: np.ndarray) -> ArrayLike:
    """Three Gaussians on a decay, like Osborne's second problem but on made-up data."""
    return _spectrum(x) - PEAKS_DATA


LOGISTIC_FEATURES = np.sin(np.outer(count(60), count(8)) ** 1.1)
LOGISTIC_LABELS = np.sign(np.sin(1.7 * np.arange(60)) + 0.3)


@starting_at(np.ones(8))
def logistic(x: np.ndarray) -> ArrayLike:
    """Ridge logistic regression on made-up data."""
    margins = LOGISTIC_LABELS * (LOGISTIC_FEATURES @ x)
    return np.sqrt(np.logaddexp(0, -margins) + 1e-3 * x @ x)


def _sum_of_squares(residuals: Callable[[np.ndarray], ArrayLike], x0: np.ndarray) -> Problem:
    name, outputs = f"{residuals.__name__}-{len(x0)}", Outputs(lambda x: np.asarray(residuals(x)))
    return Problem(name, outputs.f, x0, usual_step(x0), BUDGET_PER_VARIABLE * len(x0), outputs=outputs)


def classic() -> list[Problem]:
    return [_sum_of_squares(residuals, x0) for residuals, x0 in _starts]


def _boxed(problem: Problem) -> Problem:
    """A box with two steps of room, except that every third variable is stopped 70% of the way."""
    x0, step = problem.x0, problem.step
    search = scipy.optimize.minimize(
        lambda z: min(problem.f(x0 + step * z), 1e100), np.zeros(problem.n), method="BFGS", tol=1e-9
    )
    solution = x0 + step * search.x
    cut = np.arange(problem.n) % 3 == 1
    wall = x0 + 0.7 * (solution - x0)
    lower = np.where(cut & (solution <= x0), wall, np.minimum(x0, solution) - 2 * step)
    upper = np.where(cut & (solution > x0), wall, np.maximum(x0, solution) + 2 * step)
    return replace(problem, name=f"box-{problem.name}", lower=lower, upper=upper)


def bounded() -> list[Problem]:
    return [_boxed(problem) for problem in classic()]
