"""Peers as a user would call them: with their default settings, in the problem's own units."""

import numpy as np
import scipy.optimize

from ..harness.trial import Solver, Trial
from .least_squares import FAILED_RESIDUAL
from .local import FAILED


def _residuals(trial: Trial, x: np.ndarray) -> np.ndarray:
    outputs = trial.evaluate_outputs(x)
    if outputs is not None and outputs @ outputs < FAILED:
        return outputs.copy()
    return np.full(len(trial.problem.outputs.simulate(trial.problem.x0)), FAILED_RESIDUAL)


def _run_trf(trial: Trial) -> None:
    problem = trial.problem
    bounds = (problem.lower, problem.upper) if problem.bounded else (-np.inf, np.inf)
    scipy.optimize.least_squares(lambda x: _residuals(trial, x), problem.x0, bounds=bounds)


def _run_dfols(trial: Trial) -> None:
    import dfols

    problem = trial.problem
    np.random.seed(trial.seed)  # noqa: NPY002 (the package draws from the global generator)
    bounds = (problem.lower, problem.upper) if problem.bounded else None
    # Its default first radius must fit between the bounds, so it is told to scale by them.
    options = {"bounds": bounds, "scaling_within_bounds": problem.bounded, "do_logging": False}
    dfols.solve(lambda x: _residuals(trial, x), problem.x0, **options)


def _scipy(method: str) -> Solver:
    def run(trial: Trial) -> None:
        problem = trial.problem

        def value(x: np.ndarray) -> float:
            return found if -np.inf < (found := trial.evaluate(x)) < FAILED else FAILED

        bounds = scipy.optimize.Bounds(problem.lower, problem.upper) if problem.bounded else None
        scipy.optimize.minimize(value, problem.x0, method=method, bounds=bounds)

    return Solver(method, "scipy", run, variant="defaults")


FIT_PEERS = (
    Solver("DFO-LS", "DFO-LS", _run_dfols, variant="defaults"),
    Solver("trf", "scipy", _run_trf, variant="defaults"),
)
VALUE_PEERS = (_scipy("COBYQA"), _scipy("L-BFGS-B"))
