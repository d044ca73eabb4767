"""One seeded run of the audit: a shape, the way it is posed, and the judgement of what was claimed."""

import warnings
from dataclasses import dataclass

import numpy as np

import vrpopt

from ..problems.problem import NAMED_COMBINATIONS
from .shapes import SHAPES, draw_shape

EVALUATIONS_PER_VARIABLE = 300
SOLVED_SHARE = 1e-3  # A run has solved its problem if at most this share of the start's excess is left,
BLUR_MARGIN = 10  # plus so many times the noise or the rounding, which nobody can see through.
FAR = 10  # A success is false if this many times as much is left.
MAX_VIOLATION = 1e-3
# A point is absurd this many times further out than the start, the minimum and the first move all are.
ABSURD = 1e6


@dataclass(frozen=True)
class Finding:
    seed: int
    traits: tuple[str, ...]
    status: str  # This is the exception, if there was one.
    success: bool
    left: float  # What was left to gain, over what counts as solved.
    evaluations: int
    absurd: bool = False
    raised: bool = False

    @property
    def solved(self) -> bool:
        return self.left <= 1

    @property
    def false_success(self) -> bool:
        return self.success and self.left > FAR


class Case:
    """The shape and each trait of the posing are drawn independently, so that all their mixtures occur."""

    def __init__(self, seed: int) -> None:
        self.seed, self.rng = seed, np.random.default_rng([seed, 13])
        rng = self.rng
        n = self.n = int(rng.choice([2, 2, 2, 2, 3, 3, 3, 4, 4, 6]))
        name, constrained = SHAPES[seed % len(SHAPES)], rng.random() < 0.25
        self.shape = draw_shape(name, n, constrained, rng)
        self.tells_outputs, mixed = rng.random() < 1 / 3, rng.random() < 0.5
        start = rng.choice(["plain start", "start at zero", "start near zero"])
        box = rng.choice(["no box", "tight box", "wide box"])
        self.flaw = rng.choice(["exact", "noise", "few digits", "rounded inputs"], p=[0.4, 0.2, 0.2, 0.2])
        self.workers = int(rng.choice([1, 4, 8], p=[0.7, 0.2, 0.1]))
        self.traits = (
            name,
            "constrained" if constrained else "unconstrained",
            "outputs" if self.tells_outputs else "one value",
            "mixed units" if mixed else "plain units",
            *map(str, (start, box, self.flaw)),
            "one worker" if self.workers == 1 else "several workers",
        )

        self.units = 10.0 ** rng.integers(-18, 13, n) if mixed else np.ones(n)
        self.solution = rng.uniform(0.5, 2, n).round(2)
        self.start = self.solution * 2 ** (rng.choice([-1, 1], n) * rng.uniform(0.3, 1.2, n))
        if start != "plain start":
            chosen = (rng.random(n) < 0.5) | (np.arange(n) == rng.integers(n))
            self.start[chosen] = 0 if start == "start at zero" else 10 ** -rng.uniform(2, 15, chosen.sum())
        self.bounds = None
        if box != "no box":
            upper = 10 * self.units
            if box == "wide box":
                upper = np.maximum(upper, 10.0 ** rng.integers(3, 21))
            self.bounds = list(zip(-upper * rng.integers(2), upper, strict=True))

        self.offset = 0.0 if self.tells_outputs else rng.choice([0, rng.uniform(-10, 10)])
        self.noise = 10 ** rng.uniform(-6, -2) if self.flaw == "noise" else 0.0
        self.digits, self.decimals = int(rng.integers(4, 8)), int(rng.integers(3, 7))

    def natural(self, x: np.ndarray) -> np.ndarray:
        """The variables as the shape gets them."""
        u = x / self.units
        return (u.round(self.decimals) if self.flaw == "rounded inputs" else u) - self.solution

    def evaluate(self, x: np.ndarray) -> tuple[object, list[float] | None]:
        u, shape = self.natural(x), self.shape
        told = shape.outputs(u) if self.tells_outputs else np.array([shape.value(u) + self.offset])
        told = self._printed(told + self.noise * self.rng.normal(size=len(told)))
        constraints = shape.constraint and list(self._printed([shape.constraint(u)]))
        return told if self.tells_outputs else told[0], constraints

    def _printed(self, numbers: np.ndarray) -> np.ndarray:
        if self.flaw != "few digits":
            return numbers
        return np.array([float(f"{number:.{self.digits - 1}e}") for number in numbers])

    def left_at(self, x: np.ndarray) -> float:
        shape, u, origin = self.shape, self.natural(x), np.zeros(self.n)
        if shape.constraint and shape.constraint(u) > MAX_VIOLATION:
            return np.inf
        least, blur = shape.value(origin), self.noise
        if self.tells_outputs:
            blur = NAMED_COMBINATIONS[shape.combine](abs(shape.outputs(origin)) + self.noise) - least
        if self.flaw == "few digits":
            blur = abs(least + self.offset) * 10.0 ** (1 - self.digits)
        elif self.flaw == "rounded inputs":
            blur = np.mean([abs(shape.value(u) - least) for u in np.eye(self.n) / 10**self.decimals / 2])
        excess = max(abs(shape.value(self.start - self.solution) - least), 1)
        return (shape.value(u) - least) / (SOLVED_SHARE * excess + BLUR_MARGIN * blur)

    def optimize(self, method: str = "model") -> vrpopt.VRPOptimizer:
        """Results come back in random order."""
        optimizer = vrpopt.VRPOptimizer(
            self.start * self.units,
            bounds=self.bounds,
            n_constraints=int(self.shape.constraint is not None),
            max_evals=EVALUATIONS_PER_VARIABLE * self.n,
            method=method,
            seed=self.seed,
            **({"combine": self.shape.combine} if self.tells_outputs else {}),
        )
        running = []
        while running or not optimizer.done:
            while len(running) < self.workers and not optimizer.done:
                running.append(optimizer.ask())
            x = running.pop(self.rng.integers(len(running)))
            optimizer.tell(x, *self.evaluate(x))
        return optimizer

    def run(self, method: str = "model") -> Finding:
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                optimizer = self.optimize(method)
                result = optimizer.result
        except Exception as error:  # The audit counts them.
            return Finding(self.seed, self.traits, repr(error), False, np.inf, 0, raised=True)
        known = np.maximum(self.units * np.maximum(self.start, self.solution), optimizer._space.steps)
        absurd = bool((abs(result.history.x) > ABSURD * known).any())
        left = self.left_at(result.x)
        return Finding(self.seed, self.traits, result.status.name, result.success, left, result.nfev, absurd)
