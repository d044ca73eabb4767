"""vrpopt and its peers. Each takes a calibration, a budget and a seed, and gives draws."""

import contextlib
import io
import logging

import numpy as np
from scipy.optimize import least_squares

import vrpopt

from .problems import Calibration
from .reference import run_emcee


def optimizer(problem: Calibration, budget: int | None, seed: int) -> vrpopt.VRPOptimizer:
    limits = zip(problem.natural(problem.start), problem.lower, problem.upper, strict=True)
    return vrpopt.VRPOptimizer(
        [vrpopt.Variable(*each, log=problem.log) for each in limits],
        combine="squares",
        sigma=1 if problem.has_sigma else None,
        prior=problem.prior,
        posterior=True,
        max_evals=budget,
        seed=seed,
    )


def ours(problem: Calibration, budget: int | None, seed: int):
    run = optimizer(problem, budget, seed)
    while not run.done:
        run.tell(x := run.ask(), problem.residuals(x[None])[0])
    return run.result


def _best_fit(problem: Calibration) -> tuple[np.ndarray, np.ndarray, float]:
    """The point, its covariance and the level of the residuals, whatever they cost."""
    fit = least_squares(
        lambda u: problem.all_residuals(u[None])[0], problem.start, "3-point", problem.box, diff_step=1e-3
    )
    level = 1.0 if problem.has_sigma else (2 * fit.cost / (len(fit.fun) - problem.n)) ** 0.5
    return fit.x, level**2 * np.linalg.pinv(fit.jac.T @ fit.jac, 1e-14, hermitian=True), level


def linear(problem: Calibration, budget: int, seed: int) -> np.ndarray:
    x, covariance, _ = _best_fit(problem)
    draws = np.random.default_rng(seed).multivariate_normal(x, covariance, 20_000, check_valid="ignore")
    return problem.natural(np.clip(draws, *problem.box))


def smoother(problem: Calibration, budget: int, seed: int) -> np.ndarray:
    """ES-MDA (Emerick and Reynolds), in five updates from the prior. It is told the residuals' level."""
    rng, size, level = np.random.default_rng(seed), budget // 5, _best_fit(problem)[2]
    members = rng.uniform(*problem.box, (size, problem.n))
    for inflation in 121 / 3.0 ** np.arange(5):
        residuals = problem.all_residuals(members) / level
        members, residuals = (each[np.isfinite(residuals).all(axis=1)] for each in (members, residuals))
        moves, changes = members - members.mean(axis=0), residuals - residuals.mean(axis=0)
        spread = changes.T @ changes + inflation * (len(members) - 1) * np.eye(residuals.shape[1])
        perturbed = residuals + inflation**0.5 * rng.normal(size=residuals.shape)
        members = np.clip(members - perturbed @ np.linalg.solve(spread, changes.T @ moves), *problem.box)
    return problem.natural(members)


def emcee(problem: Calibration, budget: int, seed: int) -> np.ndarray:
    """Its 4 n walkers start from the linear error bars, which it gets for nothing."""
    lower, upper = problem.box
    starts = problem.flat(linear(problem, budget, seed)[: 4 * problem.n])
    starts += np.random.default_rng(seed).uniform(1e-4, 1e-3, starts.shape) * ((lower + upper) / 2 - starts)
    return problem.natural(run_emcee(problem, starts, budget // len(starts) - 1, seed))


def pyvbmc(problem: Calibration, budget: int, seed: int) -> np.ndarray:
    """It is told the log density."""
    from pyvbmc import VBMC

    np.random.seed(seed)  # noqa: NPY002  (It has no generator of its own.)
    lower, upper = problem.box
    margin, options = (upper - lower) / 10, {"max_fun_evals": budget, "display": "off"}

    def log_density(u: np.ndarray) -> float:
        return max(float(problem.log_density(np.atleast_2d(u))[0]), -1e10)

    logging.disable(logging.WARNING)
    with contextlib.redirect_stdout(io.StringIO()):
        limits = (each[None] for each in (problem.start, lower, upper, lower + margin, upper - margin))
        posterior, _ = VBMC(log_density, *limits, options=options).optimize()
    return problem.natural(posterior.sample(20_000)[0])
