"""Global and Bayesian optimizers, at their defaults. One that stops is restarted at random."""

import logging
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.optimize

from ..harness.trial import Finished
from .local import FAILED, UNLIMITED, Scaled, peer

# In first steps. It reaches the last target of a smooth function, and wastes little on a wrong minimum.
RESTART_RADIUS = 1e-4
CMA_RESTARTS = 20  # Each doubles the population, so the budget ends first.


def starts(task: Scaled) -> Iterator[np.ndarray]:
    """The given start, and then uniform ones until the trial ends."""
    rng, record = np.random.default_rng(task.trial.seed), task.trial.record
    yield task.origin
    while record.evaluations < task.trial.problem.budget and record.best > record.goal:
        yield rng.uniform(task.lower, task.upper)


def run_direct(task: Scaled) -> None:
    def objective(z: np.ndarray) -> float:
        try:
            return task.f(z)
        except Finished:  # An exception must not pass through the C code.
            return FAILED

    budget = task.trial.problem.budget
    scipy.optimize.direct(objective, task.pairs, eps=0, maxfun=budget, maxiter=budget, vol_tol=0, len_tol=0)


def run_dual_annealing(task: Scaled) -> None:
    scipy.optimize.dual_annealing(task.f, task.pairs, maxiter=UNLIMITED, x0=task.origin, rng=task.trial.seed)


def run_restarted_bobyqa(task: Scaled) -> None:
    import nlopt

    def objective(z: np.ndarray, gradient: np.ndarray) -> float:
        try:
            return task.f(z)
        except Finished:
            optimizer.force_stop()
            return 0.0

    for start in starts(task):
        optimizer = nlopt.opt(nlopt.LN_BOBYQA, len(start))
        optimizer.set_min_objective(objective)
        optimizer.set_lower_bounds(task.lower)
        optimizer.set_upper_bounds(task.upper)
        optimizer.set_initial_step(1.0)
        optimizer.set_xtol_abs(RESTART_RADIUS)
        with suppress(nlopt.ForcedStop, nlopt.RoundoffLimited, nlopt.runtime_error):
            optimizer.optimize(start)


def run_restarted_lq_cma(task: Scaled) -> None:
    import cma

    options = {"seed": task.trial.seed + 1, "verbose": -9, "bounds": [list(task.lower), list(task.upper)]}
    points = starts(task)
    cma.fmin_lq_surr2(task.f, lambda: next(points, task.origin), 1.0, options, restarts=CMA_RESTARTS)


def run_nomad(task: Scaled) -> None:
    import PyNomad

    def blackbox(point: object) -> int:
        with suppress(Finished):
            value = task.f([point.get_coord(i) for i in range(point.size())])
            point.setBBO(repr(value).encode())
            return int(value < FAILED)
        return 0

    trial = task.trial
    for start in starts(task):
        settings = [
            "BB_OUTPUT_TYPE OBJ",
            "DISPLAY_DEGREE 0",
            f"SEED {trial.seed + 1}",
            f"MAX_BB_EVAL {trial.problem.budget - trial.record.evaluations}",
            f"MIN_FRAME_SIZE * {RESTART_RADIUS}",
        ]
        PyNomad.optimize(blackbox, start.tolist(), task.lower.tolist(), task.upper.tolist(), settings)


def run_gp_sampler(task: Scaled) -> None:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.GPSampler(seed=task.trial.seed, deterministic_objective=True)
    study, highest = optuna.create_study(sampler=sampler), -np.inf
    ranges = {f"z{i}": optuna.distributions.FloatDistribution(*pair) for i, pair in enumerate(task.pairs)}
    study.enqueue_trial(dict.fromkeys(ranges, 0.0))
    while True:
        asked = study.ask(ranges)
        if (value := task.f([asked.params[name] for name in ranges])) < FAILED:
            highest = max(highest, value)
        study.tell(asked, min(value, highest))  # A huge value for a failure would flatten its model.


def run_pybads(task: Scaled) -> None:
    from pybads import BADS

    highest = -np.inf

    def objective(z: np.ndarray) -> float:
        nonlocal highest
        if (value := task.f(z.ravel())) < FAILED:
            highest = max(highest, value)
        return min(value, highest)

    logging.getLogger("BADS").disabled = True
    for number, start in enumerate(starts(task)):
        options = {"display": "off", "uncertainty_handling": False, "random_seed": task.trial.seed + number}
        BADS(objective, start, task.lower, task.upper, options=options).optimize()


BOBYQA = peer("BOBYQA with restarts", "nlopt", run_restarted_bobyqa, random=True)
DIRECT = peer("DIRECT", "scipy", run_direct)
DUAL_ANNEALING = peer("dual annealing", "scipy", run_dual_annealing, random=True)
LQ_CMA = peer("lq-CMA-ES with restarts", "cma", run_restarted_lq_cma, random=True)
NOMAD = peer("NOMAD", "PyNomadBBO", run_nomad, random=True)
GP_SAMPLER = peer("GPSampler", "optuna", run_gp_sampler, random=True)
PYBADS = peer("PyBADS", "pybads", run_pybads, random=True)
