"""The solvers that see every residual. Like the other peers they work in scaled coordinates."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.optimize

from ..harness.trial import Mode, Solver
from .local import FAILED, ITERATIONS_PER_EVALUATION, SMALLEST_RADIUS, Scaled, peer

TIGHTEST = 1e-15  # SciPy refuses tolerances below the machine's precision
FAILED_RESIDUAL = FAILED**0.5


class Residuals:
    """The residuals as a function of the scaled point. Those of a failed evaluation are huge."""

    def __init__(self, task: Scaled) -> None:
        self.task, self.size = task, 0

    def __call__(self, z: np.ndarray) -> np.ndarray:
        trial, x = self.task.trial, self.task.point(z)
        if (outputs := trial.evaluate_outputs(x)) is not None:
            residuals = trial.problem.outputs.residuals(x, outputs)
            self.size = len(residuals)
            if residuals @ residuals < FAILED:
                return residuals.copy()
        return np.full(self.size, FAILED_RESIDUAL)

    def batch(self, points: Sequence[np.ndarray]) -> list[np.ndarray]:
        """For points that could be evaluated at the same time."""
        if len(points):
            self.task.trial.record.batches.append(len(points))
        return [self(z) for z in points]


def first_radius(task: Scaled) -> float:
    """One step, or as much as fits twice between the bounds."""
    return min(1.0, np.min(task.upper - task.lower) / 2.01) if task.pairs else 1.0


def difference_step(mode: Mode) -> float:
    """Suited to the errors of the residuals, as an expert would choose it."""
    return 5e-2 if mode.noise else 2e-3 if mode.digits else 1e-7


def run_scipy_fit(task: Scaled, method: str, step: float | None = None) -> None:
    """With forward differences, which are one batch. A point that is asked for again costs nothing."""
    evaluate, known = Residuals(task), {}
    step = step or difference_step(task.trial.mode)

    def residuals(points: Sequence[np.ndarray]) -> np.ndarray:
        new = [z for z in points if z.tobytes() not in known]
        known.update(zip((z.tobytes() for z in new), evaluate.batch(new), strict=True))
        return np.array([known[z.tobytes()] for z in points])

    def jacobian(z: np.ndarray) -> np.ndarray:
        steps = np.where(z + step > task.upper, -step, step) if task.pairs else np.full(len(z), step)
        centre = residuals([z])
        return (residuals(z + np.diag(steps)) - centre).T / steps

    scipy.optimize.least_squares(
        lambda z: residuals([z])[0],
        task.origin,
        jacobian,
        (task.lower, task.upper) if task.pairs else (-np.inf, np.inf),
        "dogbox" if task.pairs and method == "lm" else method,
        ftol=TIGHTEST,
        xtol=TIGHTEST,
        gtol=TIGHTEST,
        x_scale="jac" if method == "lm" else 1.0,
        max_nfev=task.trial.problem.budget,
    )


def run_dfols(task: Scaled) -> None:
    import dfols

    np.random.seed(task.trial.seed)  # noqa: NPY002 (the package draws from the global generator)
    dfols.solve(
        Residuals(task),
        task.origin,
        bounds=(task.lower, task.upper) if task.pairs else None,
        rhobeg=first_radius(task),
        rhoend=SMALLEST_RADIUS,
        maxfun=task.trial.problem.budget,
        objfun_has_noise=task.trial.mode.noise > 0,
        user_params={"model.abs_tol": 0.0, "model.rel_tol": 0.0},
        do_logging=False,
    )


def run_pounders(task: Scaled) -> None:
    import optimagic

    residuals = Residuals(task)
    # It refuses a start whose first steps, all upward, would leave the bounds.
    radius = min(1.0, task.upper.min()) if task.pairs else 1.0
    algorithm = optimagic.algos.pounders(
        convergence_gtol_abs=0.0,
        convergence_gtol_rel=0.0,
        stopping_maxiter=ITERATIONS_PER_EVALUATION * task.trial.problem.budget,
        trustregion_initial_radius=radius,
        trustregion_minimal_radius=SMALLEST_RADIUS,
    )
    known = {}

    @optimagic.mark.least_squares
    def fun(z: np.ndarray) -> np.ndarray:
        """optimagic evaluates the start for its own checks, which POUNDERS should not pay for."""
        if z.any():
            return residuals(z)
        if not known:
            known["start"] = residuals(z)
        return known["start"].copy()

    bounds = optimagic.Bounds(task.lower, task.upper) if task.pairs else None
    try:
        optimagic.minimize(fun, task.origin, algorithm, bounds=bounds, collect_history=False)
    except optimagic.exceptions.UserFunctionRuntimeError as error:
        raise error.__cause__ from None


def run_tranquilo(task: Scaled, workers: int = 1) -> None:
    from tranquilo.tranquilo import _tranquilo

    residuals, budget = Residuals(task), task.trial.problem.budget
    _tranquilo(
        "least_squares",
        lambda points, *_: residuals.batch(points),
        task.origin,
        task.lower,
        task.upper,
        noisy=task.trial.mode.noise > 0,
        disable_convergence=True,
        stopping_max_criterion_evaluations=budget,
        stopping_max_iterations=budget,
        n_cores=workers,
        seed=task.trial.seed,
        radius_options={"initial_radius": first_radius(task), "min_radius": SMALLEST_RADIUS},
    )


def scipy_fit(method: str, step: float | None = None) -> Solver:
    solver = peer(method, "scipy", partial(run_scipy_fit, method=method, step=step))
    return replace(solver, variant=f"step{step}" if step else "")


def tranquilo(workers: int = 1) -> Solver:
    solver = peer("tranquilo_ls", "tranquilo", partial(run_tranquilo, workers=workers), random=True)
    return replace(solver, variant=f"workers{workers}")


LM, TRF = scipy_fit("lm"), scipy_fit("trf")
DFOLS = peer("DFO-LS", "DFO-LS", run_dfols)
POUNDERS = peer("POUNDERS", "optimagic", run_pounders)
TRANQUILO = tranquilo()
