"""Evaluations until a field fits its readings, and how rough that field is."""

import argparse
import json
import math
import sys
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from vrpopt import VRPOptimizer

from ..harness.output import RESULTS, publish, table
from ..harness.scoring import geometric_mean
from ..harness.trial import CACHE
from .aquifer import Aquifer, aquifers, root
from .smoother import SIZES, smoother

FIT = 1.5  # A field fits if its chi-square is at most this many times the readings.
BUDGET = 1000
FORMS = {"covariance": "vrpopt, told the covariance", "whitened": "vrpopt, on whitened variables"}
PAGE = RESULTS / "fields.md"


def cached(name: str, compute: Callable[[], list]) -> list:
    path = CACHE / "fields" / f"{name}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(compute()))
    return json.loads(path.read_text())


def roughness(aquifer: Aquifer, u: np.ndarray) -> float:
    """The prior's sum of squares, over that of the truth."""
    return float(u @ u / (aquifer.truth @ aquifer.truth))


def best_smoother(aquifer: Aquifer) -> list[float]:
    """That of the best size."""
    best = [BUDGET, math.nan]
    for size in reversed(SIZES):
        count = 0
        for points, outputs, _ in smoother(aquifer, size, seed=0):
            fits = np.flatnonzero(np.square(outputs[:, : aquifer.wells]).mean(axis=1) <= FIT)
            if len(fits) and count + fits[0] < best[0]:
                best = [count + int(fits[0]) + 1, roughness(aquifer, points[fits[0]])]
            if (count := count + len(points)) >= best[0]:
                break
    return best


def best_peer(aquifer: Aquifer) -> list[float]:
    """A smoother, unless Gauss-Newton on differences with the prior, as in PEST, fits sooner."""
    best = cached(f"smoother-{aquifer.side}-{aquifer.seed}", partial(best_smoother, aquifer))
    u, count = np.zeros(aquifer.n), 1
    residuals = aquifer.residuals(aquifer.field(u))
    while (count := count + aquifer.n) < best[0]:
        nudged = aquifer.field(u + 1e-4 * np.eye(aquifer.n))
        jacobian = (np.array([aquifer.residuals(field) for field in nudged]) - residuals).T / 1e-4
        gain = np.linalg.solve(jacobian @ jacobian.T + np.eye(aquifer.wells), jacobian).T
        move = gain @ (jacobian @ u - residuals) - u
        for trial in u + np.outer([1, 0.5, 0.2, 0.05], move):
            new, count = aquifer.residuals(aquifer.field(trial)), count + 1
            if np.mean(new**2) <= FIT:
                return min(best, [count, roughness(aquifer, trial)])
            if new @ new + trial @ trial < residuals @ residuals + u @ u:
                u, residuals = trial, new
                break
    return best


def ours(aquifer: Aquifer, seed: int, *, knows_covariance: bool, workers: int = 1) -> list[float]:
    """The variables are the cells' values, or else `u`, of which nothing tells how they act on the cells."""
    prior = {"mean": 0, "root": aquifer.spread * root(aquifer.side)} if knows_covariance else (0, 1)
    optimizer = VRPOptimizer(
        np.zeros(aquifer.n), combine="squares", sigma=1, prior=prior, max_evals=BUDGET, seed=seed + 1000
    )
    count = 0
    while count < BUDGET:
        for x in optimizer.ask(workers):
            residuals = aquifer.residuals(x if knows_covariance else aquifer.field(x))
            optimizer.tell(x, residuals)
            count += 1
            if np.mean(residuals**2) <= FIT:
                if knows_covariance:
                    x = solve_triangular(root(aquifer.side), x / aquifer.spread, lower=True)
                return [workers * math.ceil(count / workers), roughness(aquifer, x)]
    return [BUDGET, math.nan]


def compare(side: int, seeds: int, first_field: int, workers: int, forms: list[str]) -> str:
    solvers = [partial(ours, knows_covariance=form == "covariance", workers=workers) for form in forms]
    fields, rows = aquifers(side, first_field), []
    for field in fields:
        rows.append([best_peer(field)])
        for solver in solvers:
            runs = [solver(field, seed) for seed in range(seeds)]
            rows[-1].append([geometric_mean(column) for column in zip(*runs, strict=True)])
        print(field, rows[-1], file=sys.stderr, flush=True)
    ratios = np.exp(np.nanmean(np.log(np.array(rows) / np.array(rows)[:, :1]), axis=0))
    lines = [
        [
            f"{field.wells} wells, spread {field.spread}",
            *(f"{count:.0f} ({rough:.2f})".replace("nan", "no fit") for count, rough in row),
        ]
        for field, row in zip(fields, rows, strict=True)
    ]
    lines.append(["over the peer's", *(f"{count:.2f} ({rough:.2f})" for count, rough in ratios)])
    header = [f"{side**2:,} cells, {seeds} seed{'s' * (seeds > 1)}", "best peer"]
    return table([*header, *map(FORMS.get, forms)], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=20, help="the cells along one edge")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-field", type=int, default=0, help="the seed of the first truth")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=list(FORMS))
    parser.add_argument("--docs", action="store_true")
    given = parser.parse_args()
    name = f"race {given.side} {given.first_field} {given.workers}"
    publish(
        name,
        compare(given.side, given.seeds, given.first_field, given.workers, given.forms),
        given.docs,
        PAGE,
    )


if __name__ == "__main__":
    main()
