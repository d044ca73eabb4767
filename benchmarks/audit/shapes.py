"""Made-up functions with one minimum, at the origin, in variables whose natural unit is 1."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..problems.problem import NAMED_COMBINATIONS


@dataclass(frozen=True)
class Shape:
    outputs: Callable[[np.ndarray], np.ndarray]
    combine: str
    constraint: Callable[[np.ndarray], float] | None  # It is active at the minimum.

    def value(self, u: np.ndarray) -> float:
        return float(NAMED_COMBINATIONS[self.combine](self.outputs(u)))


def draw_shape(name: str, n: int, constrained: bool, rng: np.random.Generator) -> Shape:
    """Each is built along random axes v. With a constraint, the objective pulls v[0] against it."""
    axes = np.linalg.qr(rng.normal(size=(n, n))).Q
    pull = rng.uniform(0.3, 1) if constrained else 0.0
    build, combine = SHAPES[name]
    outputs, bulge = build(n, pull, rng), rng.uniform(0, 0.2)

    def constraint(u: np.ndarray) -> float:
        v = axes @ u
        return float(v[0] + bulge * v[1:] @ v[1:])

    return Shape(lambda u: outputs(axes @ u), combine, constraint if constrained else None)


def _bowl(n: int, pull: float, rng: np.random.Generator) -> Callable:
    """Convex but not quadratic, with curvatures up to a thousandfold apart."""
    weights, shift = 10 ** rng.uniform(0, 1.5, n), pull * np.eye(n)[0]
    return lambda v: np.r_[weights * (v - shift), 0.3 * v * v]


def _valley(n: int, pull: float, rng: np.random.Generator) -> Callable:
    """Its floor is a parabola, like that of Rosenbrock's function."""
    walls, bends = rng.uniform(3, 10, n - 1), rng.uniform(-1, 1, n - 1)
    return lambda v: np.r_[v[0] - pull, walls * (v[1:] - bends * v[0] ** 2)]


def _kink(n: int, pull: float, rng: np.random.Generator) -> Callable:
    """A kink, straight or curved, whose walls are 10 to 100 times as steep as its floor."""
    wall, bend = 10 ** rng.uniform(1, 2), rng.choice([0, rng.uniform(-1, 1)])
    return lambda v: np.r_[v[0] - pull, wall * (v[1] - bend * v[0] ** 2), v[2:] ** 2]


def _gorge(n: int, pull: float, rng: np.random.Generator) -> Callable:
    """A curved valley that is sharp in every direction across it."""
    walls, bends = 10 ** rng.uniform(0.5, 1.5, n - 1), rng.uniform(-1, 1, n - 1)
    return lambda v: np.r_[v[0] - pull, walls * (v[1:] - bends * v[0] ** 2)]


def _funnel(n: int, pull: float, rng: np.random.Generator) -> Callable:
    """Residuals that grow as logarithms, around a bottom that is up to a million times narrower."""
    sharpness, shift = 10 ** rng.uniform(0, 6), pull * np.eye(n)[0]
    return lambda v: np.arcsinh(sharpness * (v - shift))


def _decay(n: int, pull: float, rng: np.random.Generator) -> Callable:
    """A growth curve. From a start that decays, its height and its offset can run off together."""
    times, rate = np.linspace(0, 3, 6), rng.uniform(0.3, 0.8)

    def curve(v: np.ndarray) -> np.ndarray:
        return (1 + v[0]) * np.exp((rate - v[1] / 2) * times) + v[2]

    return lambda v: np.r_[curve(v) - curve(0 * v), v[3:]]


def _maximum(n: int, pull: float, rng: np.random.Generator) -> Callable:
    """The largest of 2 to n + 1 convex quadratics, which all meet at the minimum."""
    count = rng.integers(2, n + 2)
    slopes, curvatures = 3 * rng.normal(size=(count, n)), rng.uniform(0.3, 2, (count, n))
    slopes -= rng.dirichlet(np.full(count, 3)) @ slopes
    slopes[:, 0] -= pull
    return lambda v: slopes @ v + curvatures @ (v * v)


SHAPES = {
    "bowl": (_bowl, "squares"),
    "valley": (_valley, "squares"),
    "kink": (_kink, "abs"),
    "maximum": (_maximum, "max"),
    "gorge": (_gorge, "abs"),
    "funnel": (_funnel, "squares"),
    "decay": (_decay, "squares"),
}
