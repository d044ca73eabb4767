"""Other optimizers for several objectives, with their default settings. Each begins with the same start.

`f` gives the objectives and then the constraints, with NaN for a failure.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..problems.tradeoffs import Tradeoff

Function = Callable[[np.ndarray], np.ndarray]

POPULATION = 20  # pymoo's default of 100 would spend these budgets on its first generation.


def nsga2(f: Function, problem: Tradeoff, budget: int, seed: int, population: int = POPULATION) -> None:
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import ElementwiseProblem
    from pymoo.optimize import minimize

    class Posed(ElementwiseProblem):
        def _evaluate(self, x: np.ndarray, out: dict) -> None:
            out["F"], out["G"] = np.split(np.nan_to_num(f(x), nan=1e30), [problem.m])

    first = np.random.default_rng(seed).uniform(problem.lower, problem.upper, (population, problem.n))
    first[0] = problem.x0
    sizes = {"n_var": problem.n, "n_obj": problem.m, "n_ieq_constr": problem.n_constraints}
    posed = Posed(**sizes, xl=problem.lower, xu=problem.upper)
    minimize(posed, NSGA2(pop_size=population, sampling=first), ("n_eval", budget), seed=seed)


def optuna_sampler(name: str, f: Function, problem: Tradeoff, budget: int, seed: int) -> None:
    import optuna

    def objective(trial: optuna.Trial) -> list[float]:
        sides = enumerate(zip(problem.lower, problem.upper, strict=True))
        levels = f(np.array([trial.suggest_float(str(i), *side) for i, side in sides])).tolist()
        if np.isfinite(levels).all():
            for i, level in enumerate(levels[problem.m :]):
                trial.set_constraint(str(i), level)
        return levels[: problem.m]

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = getattr(optuna.samplers, name)(seed=seed)
    study = optuna.create_study(directions=["minimize"] * problem.m, sampler=sampler)
    study.enqueue_trial({str(i): value for i, value in enumerate(problem.x0.tolist())})
    study.optimize(objective, n_trials=budget)


def dmulti_mads(f: Function, problem: Tradeoff, budget: int, seed: int) -> None:
    import PyNomad

    def black_box(point: object) -> int:
        levels = f(np.array([point.get_coord(i) for i in range(problem.n)]))
        point.setBBO(" ".join(map(str, levels.tolist())).encode())
        return int(np.isfinite(levels).all())

    settings = [
        "BB_OUTPUT_TYPE" + " OBJ" * problem.m + " PB" * problem.n_constraints,
        f"MAX_BB_EVAL {budget}",
        "DMULTIMADS_OPTIMIZATION yes",
        "DIRECTION_TYPE ORTHO 2N",  # DMulti-MADS refuses the default.
        "DISPLAY_DEGREE 0",
        f"SEED {seed}",
    ]
    PyNomad.optimize(black_box, problem.x0.tolist(), problem.lower.tolist(), problem.upper.tolist(), settings)


PEERS = {
    "NSGA-II": nsga2,
    "TPE": partial(optuna_sampler, "TPESampler"),
    "NOMAD": dmulti_mads,
    "GPSampler": partial(optuna_sampler, "GPSampler"),
}
