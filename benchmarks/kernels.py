"""The speed of the metric kernels and of the paper's method, as ratios to NumPy, BLAS and CMA-ES."""

import argparse
import math
import time
import tracemalloc
from collections.abc import Callable, Mapping

import cma
import cmaes
import numpy as np
from scipy.linalg import blas

from vrpopt import RandomPursuit, VRPOptimizer
from vrpopt._kernels.metric import FactoredMetric
from vrpopt.core.protocol import Task

from .harness.output import RESULTS, publish, table

ROUNDS = 15  # the rivals take turns, so that a busy machine slows all alike
CONDITION = 1e6
SIZES = (20, 200, 1000)

Work = Callable[[], float]  # does one round, and returns its seconds for each call


def mean_seconds(rivals: Mapping[str, Work]) -> dict[str, float]:
    rounds = [[work() for work in rivals.values()] for _ in range(ROUNDS)]
    return dict(zip(rivals, np.mean(rounds, axis=0), strict=True))


def repeated(update: Callable[[np.ndarray, float], object], n: int) -> Work:
    """Updates in pairs that cancel, half of them downward."""
    rng = np.random.default_rng(0)
    vectors = rng.standard_normal((min(1000, 10**7 // n**2), n)) / math.sqrt(n)
    arguments = [(u, t) for u in vectors for t in (0.5, -0.5)]

    def work() -> float:
        start = time.process_time()
        for u, t in arguments:
            update(u, t)
        return (time.process_time() - start) / len(arguments)

    return work


def update_times(n: int) -> dict[str, float]:
    matrix, inverse, factor = np.eye(n), np.eye(n), np.eye(n)

    def with_numpy(u: np.ndarray, t: float) -> None:
        nonlocal matrix, inverse, factor
        w = factor.T @ u
        z = factor @ w
        ratio = 1 + t * (w @ w)
        if ratio > 1e-12:
            matrix += t * np.outer(u, u)
            inverse -= t / ratio * np.outer(z, z)
            factor -= t / (ratio + math.sqrt(ratio)) * np.outer(z, w)

    b, c, f = (np.eye(n, order="F") for _ in range(3))

    def with_blas(u: np.ndarray, t: float) -> None:
        w = blas.dgemv(1.0, f, u, trans=1)
        z = blas.dgemv(1.0, f, w)
        blas.dsyr(t, u, a=b, overwrite_a=True)
        blas.dsyr(t, z, a=c, overwrite_a=True)
        blas.dger(t / n, z, w, a=f, overwrite_a=True)

    updates = {"vrpopt": FactoredMetric(np.eye(n)).update, "NumPy": with_numpy, "BLAS": with_blas}
    return mean_seconds({name: repeated(update, n) for name, update in updates.items()})


def optimizer_times(n: int) -> dict[str, float]:
    """The time of ask and tell on an ellipsoid, the objective's own taken out."""
    weights = np.geomspace(1, CONDITION, n)
    start = np.ones(n)

    def objective(x: np.ndarray) -> float:
        return float(weights @ (x * x))

    def timed(step: Callable[[], int], evaluations: int) -> Work:
        def work() -> float:
            began, count = time.process_time(), 0
            while count < evaluations:
                count += step()
            return (time.process_time() - began) / count

        return work

    ours = VRPOptimizer(start, 1.0, method="store", seed=0)
    first = cma.CMAEvolutionStrategy(start, 1.0, {"seed": 1, "verbose": -9})
    second = cmaes.CMA(start.copy(), 1.0, seed=0)

    def step_ours() -> int:
        x = ours.ask()
        ours.tell(x, objective(x))
        return 1

    def step_cma() -> int:
        points = first.ask()
        first.tell(points, [objective(x) for x in points])
        return len(points)

    def step_cmaes() -> int:
        points = [second.ask() for _ in range(second.population_size)]
        second.tell([(x, objective(x)) for x in points])
        return len(points)

    def step_objective() -> int:
        objective(start)
        return 1

    # The store is full after 4 n² evaluations, and then replayed twice in every n². So the rounds include
    # their share of replays, and at n = 20 they end before the run converges.
    timed(step_ours, 4 * n * n)()
    rivals = {
        "vrpopt": timed(step_ours, max(450, n * n // ROUNDS)),
        "cma": timed(step_cma, 450),
        "cmaes": timed(step_cmaes, 9000 // n),
        "objective": timed(step_objective, 450),
    }
    seconds = mean_seconds(rivals)
    own = seconds.pop("objective")
    return {name: value - own for name, value in seconds.items()}


def peak_bytes(n: int) -> int:
    """The memory of the method with a full store, while a copy is made of it."""
    unbounded = np.full(n, np.inf)
    task, rng = Task(np.ones(n), -unbounded, unbounded), np.random.default_rng(0)
    tracemalloc.start()
    method, twin = (RandomPursuit()._start(task, rng) for _ in range(2))
    # Filling the store by probes would take minutes.
    store, direction = method._estimator._store, np.eye(1, n)[0]
    while len(store) < store.capacity:
        store.add(direction, 1.0)
    twin.restore(method.state())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def microseconds(times: Mapping[int, Mapping[str, float]], what: str) -> str:
    names = list(times[SIZES[0]])
    rows = [[n, *(f"{1e6 * row[name]:.1f}" for name in names)] for n, row in times.items()]
    return table([f"µs for {what}, n =", *names], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--docs", action="store_true", help="write the tables into benchmarks/results")
    arguments = parser.parse_args()
    updates = {n: update_times(n) for n in SIZES}
    runs = {n: optimizer_times(n) for n in SIZES[:2]}
    rows = [
        ["update, n = 20: NumPy / vrpopt", f"{updates[20]['NumPy'] / updates[20]['vrpopt']:.1f}"],
        ["update, n = 1000: vrpopt / BLAS", f"{updates[1000]['vrpopt'] / updates[1000]['BLAS']:.2f}"],
        *(
            [f"ask + tell, n = {n}: vrpopt / faster CMA", f"{t['vrpopt'] / min(t['cma'], t['cmaes']):.2f}"]
            for n, t in runs.items()
        ),
        ["GB at n = 1000, with a full store and its copy", f"{peak_bytes(1000) / 1e9:.2f}"],
    ]
    tables = [
        table(["", "measured"], rows),
        microseconds(updates, "an update"),
        microseconds(runs, "ask + tell"),
    ]
    publish("speed", "\n\n".join(tables), arguments.docs, RESULTS / "cost.md")


if __name__ == "__main__":
    main()
