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

# The minimum can lie on an edge, which the function shows in one of these ways, with these probabilities.
EDGES = {
    "no edge": 0.6,
    "inequality": 0.17,
    "equality": 0.05,
    "flag": 0.04,
    "penalty": 0.08,
    "failures": 0.06,
}
HIDDEN_EDGES = ("flag", "penalty", "failures")  # These say nothing of the way back, so the start is inside.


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
        n = int(rng.choice([2, 2, 2, 2, 3, 3, 3, 4, 4, 6]))
        name = list(SHAPES)[seed % len(SHAPES)]
        self.edge = str(rng.choice(list(EDGES), p=list(EDGES.values())))
        is_fit = name in ("funnel", "decay")  # On an edge or in a box, these would have several minima.
        n = self.n = max(n, 3) if name == "decay" else n
        self.edge = "no edge" if is_fit else self.edge
        self.tells_outputs, mixed = rng.random() < 1 / 3 or is_fit, rng.random() < 0.5
        start = rng.choice(["plain start", "start at zero", "start near zero"])
        box = rng.choice(["no box", "tight box", "wide box"][: 1 if is_fit else None])
        self.flaw = rng.choice(["exact", "noise", "few digits", "rounded inputs"], p=[0.4, 0.2, 0.2, 0.2])
        if name == "funnel" and self.flaw == "rounded inputs":  # So would a funnel narrower than a cell.
            self.flaw = "exact"
        self.workers = int(rng.choice([1, 4, 8], p=[0.7, 0.2, 0.1]))
        self.failure_rate = 0.1 * (rng.random() < 0.1)
        self.traits = (
            name,
            self.edge,
            "outputs" if self.tells_outputs else "one value",
            "mixed units" if mixed else "plain units",
            *map(str, (start, box, self.flaw)),
            "one worker" if self.workers == 1 else "several workers",
            "chance failures" if self.failure_rate else "no chance failures",
        )

        self.units = 10.0 ** rng.integers(-18, 13, n) if mixed else np.ones(n)
        self.solution = rng.uniform(0.5, 2, n).round(2)
        self.start = self.solution * 2 ** (rng.choice([-1, 1], n) * rng.uniform(0.3, 1.2, n))
        if start != "plain start":
            chosen = (rng.random(n) < 0.5) | (np.arange(n) == rng.integers(n))
            self.start[chosen] = 0 if start == "start at zero" else 10 ** -rng.uniform(2, 15, chosen.sum())
        self.shape = draw_shape(name, n, self.edge != "no edge", rng)
        while self.edge in HIDDEN_EDGES and self.shape.constraint(self.start - self.solution) >= 0:
            self.shape = draw_shape(name, n, True, rng)
        first = self.shape.outputs(self.start - self.solution)
        self.penalty = (1 + abs(self.shape.value(self.start - self.solution))) * 10 ** rng.uniform(1, 10)
        self.bounds = None
        if box != "no box":
            upper = 10 * self.units
            if box == "wide box":
                upper = np.maximum(upper, 10.0 ** rng.integers(3, 21))
            self.bounds = list(zip(-upper * rng.integers(2), upper, strict=True))

        self.offset = 0.0 if self.tells_outputs else rng.choice([0, rng.uniform(-10, 10)])
        # Noise has a size of its own, or is a share of what the first evaluation tells.
        size = abs(first).max() if self.tells_outputs else abs(self.shape.value(self.start - self.solution))
        self.noise = rng.choice([10 ** rng.uniform(-6, -2), 1e-4 * size]) if self.flaw == "noise" else 0.0
        self.digits, self.decimals = int(rng.integers(4, 8)), int(rng.integers(3, 7))

    def natural(self, x: np.ndarray) -> np.ndarray:
        """The variables as the shape gets them."""
        u = x / self.units
        return (u.round(self.decimals) if self.flaw == "rounded inputs" else u) - self.solution

    def evaluate(self, x: np.ndarray) -> tuple[object, list[float] | None]:
        u, shape = self.natural(x), self.shape
        told = shape.outputs(u) if self.tells_outputs else np.array([shape.value(u) + self.offset])
        is_beyond = shape.constraint is not None and shape.constraint(u) > 0
        if is_beyond and self.edge == "penalty":
            told = np.full(len(told), self.penalty)
        if (is_beyond and self.edge == "failures") or self.rng.random() < self.failure_rate:
            return None, None
        told = self._printed(told + self.noise * self.rng.normal(size=len(told)))
        constraints = [float(is_beyond)] if self.edge == "flag" else None
        if self.edge in ("inequality", "equality"):
            constraints = list(self._printed([shape.constraint(u)]))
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
            n_constraints=int(self.edge in ("inequality", "equality", "flag")),
            equalities=[0] if self.edge == "equality" else [],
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
        known = np.maximum(
            self.units * np.maximum(self.start, self.solution), result.history._problem.space.steps
        )
        absurd = bool((abs(result.history.x) > ABSURD * known).any())
        left = self.left_at(result.x)
        return Finding(self.seed, self.traits, result.status.name, result.success, left, result.nfev, absurd)
