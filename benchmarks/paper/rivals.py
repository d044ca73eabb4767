"""The other methods of the paper's tables. Each runs until its objective raises `Finished`."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.optimize

from ..harness.trial import Finished
from .functions import Instance
from .runs import BUDGET, TARGET, Outcome

Objective = Callable[[np.ndarray], float]
Rival = Callable[[Objective, Instance, int], None]

DIFFERENCE = (
    1e-9  # Nesterov's μ. The bias of a forward difference grows with it, and must stay below the target.
)
HALVINGS = 3  # of a step of implicit filtering


def cma_es(f: Objective, problem: Instance, seed: int) -> None:
    import cma

    options = {"seed": seed + 1, "verbose": -9}
    strategy = cma.CMAEvolutionStrategy(problem.start, 1.0, options)
    while True:
        points = strategy.ask()
        strategy.tell(points, [f(x) for x in points])


def newuoa(f: Objective, problem: Instance, seed: int) -> None:
    import nlopt

    def objective(x: np.ndarray, gradient: np.ndarray) -> float:
        with suppress(Finished):  # an exception must not pass through NLopt's C code
            return f(x)
        solver.force_stop()
        return 0.0

    solver = nlopt.opt(nlopt.LN_NEWUOA, len(problem.start))
    solver.set_min_objective(objective)
    solver.set_initial_step(1.0)
    with suppress(nlopt.ForcedStop, nlopt.RoundoffLimited):
        solver.optimize(problem.start)


def nelder_mead(f: Objective, problem: Instance, seed: int) -> None:
    options = {"xatol": 0, "fatol": 0, "maxfev": BUDGET, "maxiter": BUDGET}
    scipy.optimize.minimize(f, problem.start, method="Nelder-Mead", options=options)


def pattern_search(f: Objective, problem: Instance, seed: int) -> None:
    """Takes the first better point of the compass. The mesh doubles if there is one, and else halves."""
    x, value, mesh = problem.start, f(problem.start), 1.0
    compass = np.vstack([np.eye(len(x)), -np.eye(len(x))])
    while True:
        for point in x + mesh * compass:
            if (trial := f(point)) < value:
                x, value, mesh = point, trial, 2 * mesh
                break
        else:
            mesh /= 2


def implicit_filtering(f: Objective, problem: Instance, seed: int) -> None:
    """Kelley's method: BFGS on central differences, whose spacing halves when it stops giving progress."""
    x, value, spacing = problem.start, f(problem.start), 1.0
    identity = np.eye(len(x))
    inverse, last = None, None
    while spacing > 0:
        stencil = np.array([[f(x + move), f(x - move)] for move in spacing * identity])
        gradient = (stencil[:, 0] - stencil[:, 1]) / (2 * spacing)
        if last is not None:
            step, change = x - last[0], gradient - last[1]
            if (curvature := step @ change) > 0:
                inverse = curvature / (change @ change) * identity if inverse is None else inverse
                shear = identity - np.outer(step, change) / curvature
                inverse = shear @ inverse @ shear.T + np.outer(step, step) / curvature
        last = None
        if stencil.min() < value:
            step = -spacing * gradient / np.linalg.norm(gradient) if inverse is None else -inverse @ gradient
            for point in (x + step / 2**k for k in range(HALVINGS + 1)):
                if (trial := f(point)) < value:
                    last, x, value = (x, gradient), point, trial
                    break
        if last is None:
            spacing /= 2


def _curvature_range(problem: Instance) -> tuple[float, float]:
    """Nesterov's methods are told the truth. For Rosenbrock's function it is that at the minimum."""
    if problem.spectrum is not None:
        return problem.spectrum.min(), problem.spectrum.max()
    spectrum = np.linalg.eigvalsh(scipy.optimize.rosen_hess(np.ones(len(problem.start))))
    return spectrum[0], spectrum[-1]


def _random_gradient(f: Objective, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    u = rng.standard_normal(len(x))
    return (f(x + DIFFERENCE * u) - f(x)) / DIFFERENCE * u


def random_gradient(f: Objective, problem: Instance, seed: int) -> None:
    """Nesterov, "Random Gradient-Free Minimization of Convex Functions", with the step of his theory."""
    x, rng = problem.start, np.random.default_rng(seed)
    step = 1 / (4 * (len(x) + 4) * _curvature_range(problem)[1])
    while True:
        x = x - step * _random_gradient(f, x, rng)


def accelerated_random_gradient(f: Objective, problem: Instance, seed: int) -> None:
    """The fast scheme of the same paper, with γ fixed at the convexity parameter."""
    x = v = problem.start
    rng, (lowest, highest) = np.random.default_rng(seed), _curvature_range(problem)
    step = 1 / (4 * (len(x) + 4) * highest)
    theta = step**2 * highest
    alpha = math.sqrt(theta * lowest)
    while True:
        y = x + alpha / (1 + alpha) * (v - x)
        gradient = _random_gradient(f, y, rng)
        x, v = y - step * gradient, v + alpha * (y - v) - theta / alpha * gradient


def compete(rival: Rival, problem: Instance, seed: int) -> Outcome:
    count, best = 0, math.inf

    def objective(x: np.ndarray) -> float:
        nonlocal count, best
        if best <= TARGET or count == BUDGET:
            raise Finished
        value = problem.f(x)
        count, best = count + 1, min(best, value)
        return value

    with suppress(Finished):
        rival(objective, problem, seed)
    return Outcome(count, best)
