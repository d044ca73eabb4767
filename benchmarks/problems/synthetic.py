"""Rotated functions with a known minimum: those of Stich, Müller and Gärtner, BBOB's, and large ones."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .problem import Problem

BBOB_FUNCTIONS = (2, 6, 8, 9, 10, 11, 12, 13, 14)  # unimodal, without the sphere, the slope and the steps
LARGE_SIZES = (50, 100)


def _rotated(name: str, f: Callable[[np.ndarray], float], start: np.ndarray) -> Problem:
    n = len(start)
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(n, n))).Q
    shift = rng.normal(size=n)
    x0 = shift + rotation.T @ start
    return Problem(f"{name}-{n}", lambda x: f(rotation @ (x - shift)), x0, np.ones(n), 60 * n**2, minimum=0.0)


def quadratic(family: str, condition: float, n: int) -> Problem:
    """f1 spreads its eigenvalues evenly in the logarithm, f3 has two clusters, f4 two outliers."""
    eigenvalues = {
        "f1": np.logspace(0, np.log10(condition), n),
        "f3": np.repeat([1.0, condition], [n // 2, n - n // 2]),
        "f4": np.repeat([1.0, condition / 2, condition], [1, n - 2, 1]),
    }[family]
    name = f"{family}-1e{np.log10(condition):.0f}"
    return _rotated(name, lambda z: float(eigenvalues @ z**2) / 2, np.ones(n))


def rosenbrock(n: int) -> Problem:
    def f(z: np.ndarray) -> float:
        return float(np.sum(100 * (z[1:] - z[:-1] ** 2) ** 2 + (z[:-1] - 1) ** 2))

    return _rotated("f2", f, np.zeros(n))


def chained_rosenbrock(n: int) -> Problem:
    """Toint's milder curved valley, in the form and from the start with which Powell tested NEWUOA."""

    def f(z: np.ndarray) -> float:
        return float(np.sum(4 * (z[:-1] - z[1:] ** 2) ** 2 + (1 - z[1:]) ** 2))

    return _rotated("chrosen", f, -np.ones(n))


def pseudo_huber(n: int) -> Problem:
    """Convex: nearly linear at the start, and near its minimum a quadratic with the condition number 100."""
    weights = np.logspace(0, 2, n)
    return _rotated("huber", lambda z: float(np.sum(np.sqrt(1 + weights * z**2) - 1)), np.ones(n))


def large_quadratics() -> list[Problem]:
    return [quadratic("f1", condition, n) for n in LARGE_SIZES for condition in (1e2, 1e5)]


def large_nonquadratics() -> list[Problem]:
    """With CUTEst's budget of 100 n evaluations. At 60 n², one miss would take hours."""
    families = (chained_rosenbrock, pseudo_huber)
    return [replace(family(n), budget=100 * n) for n in LARGE_SIZES for family in families]


def paper(n: int = 20) -> list[Problem]:
    cases = [("f1", 1e2), ("f1", 1e5), ("f1", 1e7), ("f3", 1e7), ("f4", 1e7)]
    return [*(quadratic(family, condition, n) for family, condition in cases), rosenbrock(n)]


def bbob(n: int = 10) -> list[Problem]:
    import cocoex

    functions = {number: cocoex.BareProblem("bbob", number, n, 1) for number in BBOB_FUNCTIONS}
    return [
        Problem(f"bbob{number}-{n}", f, np.zeros(n), np.full(n, 2.0), 1000 * n, minimum=f.best_value())
        for number, f in functions.items()
    ]
