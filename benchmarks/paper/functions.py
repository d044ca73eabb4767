"""The paper's test functions: f1 and f2 from Section 5.5.1, f3 and f4 from the supplement."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.stats import ortho_group

N = 20


@dataclass(frozen=True)
class Instance:
    f: Callable[[np.ndarray], float]
    start: np.ndarray
    spectrum: np.ndarray | None = None  # of a quadratic
    hessian: np.ndarray | None = None


def _placement(n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng([n, seed])
    return ortho_group.rvs(n, random_state=rng), rng.standard_normal(n)


def quadratic(spectrum: np.ndarray, seed: int, start: np.ndarray | None = None) -> Instance:
    """Rotated and shifted. The start is given along the principal axes, and is all ones by default."""
    n = len(spectrum)
    rotation, shift = _placement(n, seed)
    root = np.sqrt(spectrum / 2)[:, None] * rotation

    def f(x: np.ndarray) -> float:
        y = root.dot(x - shift)
        return float(y.dot(y))

    start = np.ones(n) if start is None else start
    return Instance(f, shift + rotation.T @ start, spectrum, 2 * root.T @ root)


def rosenbrock(seed: int) -> Instance:
    rotation, shift = _placement(N, seed)

    def f(x: np.ndarray) -> float:
        y = rotation.dot(x - shift)
        head = y[:-1]
        valley, distance = y[1:] - head * head, head - 1
        return float(100 * valley.dot(valley) + distance.dot(distance))

    return Instance(f, shift)


def two_scales(condition: float, steep: int = N // 2, n: int = N) -> np.ndarray:
    """The spectrum of g_i with i = `steep`, and by default of f3."""
    return np.repeat([1.0, condition], [n - steep, steep])


def one_scale(condition: float, middle: float) -> np.ndarray:
    """The spectrum of f4."""
    return np.array([1, *[middle] * (N - 2), condition])


# The spectrum of f1 begins at e, as printed. From 1, F-RP needs up to 2.5 times the paper's evaluations.
SPECTRA = {f"f1, 1e{k}": np.geomspace(np.e, 10**k, N) for k in range(8)}
SPECTRA |= {"f3, 1e7": two_scales(1e7), "f4, 1e7": one_scale(1e7, 1e7 / 2)}
SPECTRA |= {"f4 with √ℓ": one_scale(1e7, 1e7**0.5)}
ROSENBROCK = "f2"
FUNCTIONS = (*SPECTRA, ROSENBROCK)


def instance(name: str, seed: int) -> Instance:
    return rosenbrock(seed) if name == ROSENBROCK else quadratic(SPECTRA[name], seed)
