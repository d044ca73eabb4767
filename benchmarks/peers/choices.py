"""Solvers that take choices. None can use a catalogue's columns, and all get the same start."""

import itertools
import multiprocessing.connection
from collections.abc import Callable
from multiprocessing.connection import Connection

import numpy as np

from ..problems.mixed import Mixed

Function = Callable[[list], list[float]]
RESTARTS_PER_SEED = 1000  # keeps the restarts of different seeds apart


def _sample(f: Function, problem: Mixed, start: list, sampler: object) -> None:
    import optuna
    from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    kinds = [CategoricalDistribution(range(len(rows))) for rows in problem.catalogues]
    kinds += [IntDistribution(*pair) for pair in problem.integers]
    kinds += [FloatDistribution(*pair) for pair in problem.reals]
    space = {f"x{i}": kind for i, kind in enumerate(kinds)}
    study = optuna.create_study(sampler=sampler)
    study.enqueue_trial(dict(zip(space, start, strict=True)))
    while True:
        trial = study.ask(space)
        value, *constraints = f([trial.params[name] for name in space])
        for i, constraint in enumerate(constraints):
            trial.set_constraint(f"c{i}", constraint)
        study.tell(trial, value)


def tpe(f: Function, problem: Mixed, start: list, seed: int) -> None:
    from optuna.samplers import TPESampler

    _sample(f, problem, start, TPESampler(seed=seed))


def gp_sampler(f: Function, problem: Mixed, start: list, seed: int) -> None:
    from optuna.samplers import GPSampler

    _sample(f, problem, start, GPSampler(seed=seed, deterministic_objective=True))


def cat_cma(f: Function, problem: Mixed, start: list, seed: int) -> None:
    """With restarts. It takes no constraints, so it is told ranks: by violation, and then by value."""
    from cmaes import CatCMAwM

    low, high = np.array(problem.reals, dtype=float).T
    spaces = {
        "x_space": [[0.0, 1.0]] * len(low),
        "z_space": [list(range(a, b + 1)) for a, b in problem.integers] or None,
        "c_space": [len(rows) for rows in problem.catalogues],
    }
    f(start)
    for number in itertools.count(RESTARTS_PER_SEED * seed):
        strategy = CatCMAwM(**spaces, seed=number)
        while not strategy.should_stop():
            population, scores = [strategy.ask() for _ in range(strategy.population_size)], []
            for each in population:
                whole = [*each.c.argmax(axis=1), *(each.z if problem.integers else ())]
                value, *constraints = f(
                    [*map(int, whole), *np.clip(low + each.x * (high - low), low, high).tolist()]
                )
                scores.append((np.maximum(constraints, 0).sum(), value))
            strategy.tell(
                [(each, sorted(scores).index(score)) for each, score in zip(population, scores, strict=True)]
            )


def nomad(f: Function, problem: Mixed, start: list, seed: int) -> None:
    """MADS with restarts, for which a choice is a whole number. PyNomad cannot run CatMADS.

    Nothing can stop it from inside, so it runs in a process of its own, which asks this one for values.
    """
    constraints = len(problem.f(start)) - 1
    own, theirs = multiprocessing.Pipe()
    arguments = theirs, problem.ranges, problem.discrete, constraints
    rng = np.random.default_rng(seed)
    while True:
        process = multiprocessing.Process(target=_mads, args=(*arguments, start, seed))
        process.start()
        try:
            while own in multiprocessing.connection.wait([own, process.sentinel]):
                own.send(f(own.recv()))
        finally:
            process.kill()
            process.join()
        start = problem.draw(rng)


def _mads(pipe: Connection, ranges: list, discrete: int, constraints: int, start: list, seed: int) -> None:
    import PyNomad

    def blackbox(point: object) -> int:
        x = [point.get_coord(i) for i in range(point.size())]
        pipe.send([*map(round, x[:discrete]), *x[discrete:]])
        point.setBBO(" ".join(map(repr, map(float, pipe.recv()))).encode())
        return 1

    kinds = " ".join("I" * discrete + "R" * (len(ranges) - discrete))
    settings = [f"BB_INPUT_TYPE ({kinds})", "BB_OUTPUT_TYPE OBJ" + " PB" * constraints, f"SEED {seed + 1}"]
    low, high = (list(map(float, side)) for side in zip(*ranges, strict=True))
    PyNomad.optimize(blackbox, list(map(float, start)), low, high, [*settings, "DISPLAY_DEGREE 0"])
