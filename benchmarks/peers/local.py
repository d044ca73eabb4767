"""The other optimizers, each from its own package, behind one signature.

A peer minimizes `f` over scaled coordinates: it starts at the origin, with a first step of 1. Its own
stopping tolerances are off wherever it allows that, so it ends only when it can make no progress.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.optimize

from ..harness.trial import Finished, Solver, Trial

FAILED = 1e100  # most peers cannot take NaN or inf
UNLIMITED = 10**9  # the trial enforces the budget
SMALLEST_RADIUS = 1e-12
ITERATIONS_PER_EVALUATION = 10  # ends a solver that circles among points that it has already paid for


@dataclass
class Scaled:
    """A trial as the peers see it."""

    trial: Trial

    def __post_init__(self) -> None:
        problem = self.trial.problem
        self.origin = np.zeros(problem.n)
        self.lower = self.upper = self.pairs = None
        if problem.bounded:
            self.lower = (problem.lower - problem.x0) / problem.step
            self.upper = (problem.upper - problem.x0) / problem.step
            self.pairs = list(zip(self.lower, self.upper, strict=True))

    def point(self, z: np.ndarray) -> np.ndarray:
        problem = self.trial.problem
        x = problem.x0 + problem.step * np.asarray(z)
        return np.clip(x, problem.lower, problem.upper) if problem.bounded else x

    def f(self, z: np.ndarray) -> float:
        value = self.trial.evaluate(self.point(z))
        return value if -np.inf < value < FAILED else FAILED


def run_scipy(task: Scaled, method: str, **options: object) -> None:
    options["maxiter"] = UNLIMITED
    scipy.optimize.minimize(task.f, task.origin, method=method, bounds=task.pairs, options=options)


def run_lbfgsb(task: Scaled) -> None:
    run_scipy(task, "L-BFGS-B", maxfun=UNLIMITED, ftol=0, gtol=0)


def run_bfgs(task: Scaled) -> None:
    if task.pairs:
        run_lbfgsb(task)
    else:
        run_scipy(task, "BFGS", gtol=0)


def run_nelder_mead(task: Scaled) -> None:
    simplex = np.vstack([task.origin, np.eye(len(task.origin))])
    run_scipy(task, "Nelder-Mead", maxfev=UNLIMITED, xatol=0, fatol=0, adaptive=True, initial_simplex=simplex)


def run_nlopt(task: Scaled, algorithm: str) -> None:
    import nlopt

    def objective(z: np.ndarray, gradient: np.ndarray) -> float:
        try:
            return task.f(z)
        except Finished:  # an exception must not pass through NLopt's C code
            optimizer.force_stop()
            return 0.0

    nlopt.srand(task.trial.seed + 1)
    optimizer = nlopt.opt(getattr(nlopt, algorithm), len(task.origin))
    optimizer.set_min_objective(objective)
    if task.pairs:
        optimizer.set_lower_bounds(task.lower)
        optimizer.set_upper_bounds(task.upper)
    optimizer.set_initial_step(1.0)
    optimizer.set_xtol_abs(1e-14)
    optimizer.set_maxeval(task.trial.problem.budget)
    with suppress(nlopt.ForcedStop, nlopt.RoundoffLimited, nlopt.runtime_error):
        optimizer.optimize(task.origin)


def run_newuoa(task: Scaled) -> None:
    run_nlopt(task, "LN_BOBYQA" if task.pairs else "LN_NEWUOA")


def run_pybobyqa(task: Scaled) -> None:
    import pybobyqa

    np.random.seed(task.trial.seed)  # noqa: NPY002 (the package draws from the global generator)
    bounds = (np.maximum(task.lower, -1e20), np.minimum(task.upper, 1e20)) if task.pairs else None
    pybobyqa.solve(
        task.f,
        task.origin,
        bounds=bounds,
        rhobeg=1.0,
        rhoend=SMALLEST_RADIUS,
        maxfun=task.trial.problem.budget,
        objfun_has_noise=task.trial.mode.noise > 0,
        do_logging=False,
    )


def run_migrad(task: Scaled) -> None:
    from iminuit import Minuit

    minuit = Minuit(task.f, task.origin)
    minuit.errordef, minuit.errors, minuit.tol = 1, 1.0, 1e-9
    if task.pairs:
        minuit.limits = task.pairs
    minuit.migrad(ncall=task.trial.problem.budget, iterate=20)


def cma_options(task: Scaled) -> dict[str, object]:
    options = {"seed": task.trial.seed + 1, "verbose": -9, "tolfun": 0, "tolfunhist": 0, "tolx": 0}
    options |= {"tolflatfitness": 100, "tolstagnation": UNLIMITED}
    return options | ({"bounds": [list(task.lower), list(task.upper)]} if task.pairs else {})


def run_cma(task: Scaled, **options: object) -> None:
    import cma

    strategy = cma.CMAEvolutionStrategy(task.origin, 1.0, cma_options(task) | options)
    while not strategy.stop():
        population = strategy.ask()
        strategy.tell(population, [task.f(z) for z in population])


def run_lq_cma(task: Scaled) -> None:
    import cma

    cma.fmin_lq_surr2(task.f, task.origin, 1.0, cma_options(task))


def run_constrained(task: Scaled, method: str, tolerance_option: str = "", **options: object) -> None:
    """The objective and the constraints at one point count as one evaluation, in whatever order asked."""
    problem, known = task.trial.problem, {}

    def outputs(z: np.ndarray) -> np.ndarray:
        if (key := z.tobytes()) not in known:
            # Not clipped: COBYLA takes bounds as constraints, and needs true values beyond them.
            value, constraints = task.trial.evaluate_all(problem.x0 + problem.step * z)
            known[key] = np.nan_to_num([value, *constraints], nan=FAILED, posinf=FAILED, neginf=FAILED)
        return known[key].copy()

    def rows(chosen: np.ndarray, lower: float) -> scipy.optimize.NonlinearConstraint:
        return scipy.optimize.NonlinearConstraint(lambda z: outputs(z)[1:][chosen], lower, 0.0)

    is_equality, linear = problem.constraints.is_equality, problem.constraints.linear
    constraints = [rows(*kind) for kind in [(is_equality, 0.0), (~is_equality, -np.inf)] if kind[0].any()]
    if linear is not None:
        shift = linear.A @ problem.x0
        constraints.append(
            scipy.optimize.LinearConstraint(linear.A * problem.step, linear.lb - shift, linear.ub - shift)
        )
    if tolerance_option:
        options[tolerance_option] = task.trial.mode.ctol
    scipy.optimize.minimize(
        lambda z: outputs(z)[0],
        task.origin,
        method=method,
        bounds=task.pairs,
        constraints=constraints,
        options=options | {"maxiter": ITERATIONS_PER_EVALUATION * problem.budget},
    )


def peer(label: str, package: str, run: Callable[[Scaled], None], *, random: bool = False) -> Solver:
    return Solver(label, package, lambda trial: run(Scaled(trial)), random)


# In the order of their own cost per evaluation, which is the order they are run in.
PEERS = {
    "newuoa": peer("NEWUOA", "nlopt", run_newuoa),
    "bobyqa": peer("BOBYQA", "nlopt", partial(run_nlopt, algorithm="LN_BOBYQA")),
    "praxis": peer("PRAXIS", "nlopt", partial(run_nlopt, algorithm="LN_PRAXIS"), random=True),
    "migrad": peer("MIGRAD", "iminuit", run_migrad),
    "slsqp": peer("SLSQP", "scipy", partial(run_scipy, method="SLSQP", ftol=1e-16)),
    "bfgs": peer("BFGS", "scipy", run_bfgs),
    "lbfgsb": peer("L-BFGS-B", "scipy", run_lbfgsb),
    "nm": peer("Nelder-Mead", "scipy", run_nelder_mead),
    "cma": peer("CMA-ES", "cma", run_cma, random=True),
    "cobyqa": peer(
        "COBYQA",
        "scipy",
        partial(run_scipy, method="COBYQA", maxfev=UNLIMITED, final_tr_radius=SMALLEST_RADIUS),
    ),
    "lqcma": peer("lq-CMA-ES", "cma", run_lq_cma, random=True),
    "pybobyqa": peer("Py-BOBYQA", "Py-BOBYQA", run_pybobyqa),
}

CONSTRAINED_PEERS = {
    method.lower(): peer(method, "scipy", partial(run_constrained, method=method, **options))
    for method, options in {
        "SLSQP": {"ftol": 1e-16},
        "COBYQA": {
            "tolerance_option": "feasibility_tol",
            "maxfev": UNLIMITED,
            "final_tr_radius": SMALLEST_RADIUS,
        },
        "COBYLA": {"tolerance_option": "catol", "tol": SMALLEST_RADIUS},
    }.items()
}
