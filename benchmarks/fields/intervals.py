"""How often 95% intervals of forecasts hold the truth, how wide they are, and what they cost."""

import argparse
from functools import partial

import numpy as np

from vrpopt import minimize

from ..harness.output import publish, table
from .aquifer import FORECASTS, Aquifer, correlations, root
from .race import FIT, FORMS, PAGE, cached
from .smoother import smoother

MAX_ITERATIONS = 15  # of a smoother
NORMAL = 1.96


def ends(draws: np.ndarray) -> list:
    return np.quantile(draws, [0.025, 0.975], axis=0, method="weibull").T.tolist()


def linearized(aquifer: Aquifer) -> list:
    """At the minimum, by Gauss-Newton on differences. The evaluations, the members and the intervals."""
    u, m, moves = np.zeros(aquifer.n), aquifer.wells, aquifer.spread * root(aquifer.side).T
    for share in (shares := (0.6, 0.6, 1, 1, 1, 0)):
        outputs = aquifer.outputs(field := aquifer.field(u))
        jacobian = np.array([aquifer.outputs(field + 1e-5 * move) - outputs for move in moves]).T / 1e-5
        data, forecasts = jacobian[:m], jacobian[m:]
        gain = np.linalg.solve(data @ data.T + np.eye(m), data).T
        u = u + share * (gain @ (data @ u - outputs[:m]) - u)
    errors = np.sqrt(np.diag((forecasts - forecasts @ gain @ data) @ forecasts.T))
    return [
        len(shares) * (aquifer.n + 1),
        0,
        (outputs[m:, None] + NORMAL * np.outer(errors, [-1, 1])).tolist(),
    ]


def smoothed(aquifer: Aquifer, size: int) -> list:
    """Until its median member fits."""
    count = 0
    for points, outputs, is_taken in smoother(aquifer, size, seed=aquifer.seed + 1000):
        count += len(points)
        if is_taken:
            ensemble = outputs
        misfit = np.median(np.square(ensemble[:, : aquifer.wells]).mean(axis=1))
        if misfit <= FIT or count >= MAX_ITERATIONS * (size + 1):
            break
    return [count, size, ends(ensemble[:, aquifer.wells :])]


def ours(aquifer: Aquifer, budget: int, *, knows_covariance: bool) -> list:
    posterior = minimize(
        aquifer.outputs if knows_covariance else lambda u: aquifer.outputs(aquifer.field(u)),
        np.zeros(aquifer.n),
        combine="squares",
        sigma=[1] * aquifer.wells + [np.inf] * len(FORECASTS),
        prior=(0, aquifer.spread**2 * correlations(aquifer.side) if knows_covariance else 1),
        max_evals=budget,
        posterior=True,
        seed=aquifer.seed + 1000,
    ).posterior
    if posterior is None:  # This counts as a miss.
        return [budget, 0, np.full((len(FORECASTS), 2), np.nan).tolist()]
    return [budget, len(posterior.samples), posterior.output_interval()[aquifer.wells :].tolist()]


def compare(fields: list[Aquifer], budget: int, form: str) -> str:
    peers = {"linearized at the minimum": linearized}
    peers |= {f"smoother of {size}": partial(smoothed, size=size) for size in (50, 100)}
    runs = {
        name: [cached(f"{name}-{f.wells}-{f.spread}-{f.seed}", partial(peer, f)) for f in fields]
        for name, peer in peers.items()
    }
    runs[FORMS[form]] = [ours(f, budget, knows_covariance=form == "covariance") for f in fields]
    truths = np.array([f.outputs(f.field(f.truth))[f.wells :] for f in fields])
    least, rows = np.ptp([run[2] for run in next(iter(runs.values()))], axis=-1), []
    for name, own in runs.items():
        counts, members, intervals = map(np.array, zip(*own, strict=True))
        covered = ((intervals[..., 0] <= truths) & (truths <= intervals[..., 1])).mean(axis=0)
        widths = np.nanmedian(np.ptp(intervals, axis=-1) / least, axis=0)
        cells = [f"{share:.0%}, {width:.2f}" for share, width in zip(covered, widths, strict=True)]
        rows.append([name, f"{counts.mean():.0f}", f"{members.mean():.0f}" if members.any() else "", *cells])
    return table([f"{len(fields)} truths", "evaluations", "members", *FORECASTS], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--truths", type=int, default=100)
    parser.add_argument("--first-field", type=int, default=1000, help="the seed of the first truth")
    parser.add_argument("--wells", type=int, default=20)
    parser.add_argument("--spread", type=float, default=1.0)
    parser.add_argument("--budget", type=int, default=250)
    parser.add_argument("--form", choices=FORMS, default="covariance")
    parser.add_argument("--docs", action="store_true")
    given = parser.parse_args()
    fields = [Aquifer(20, given.wells, given.spread, given.first_field + i) for i in range(given.truths)]
    publish(f"intervals {given.form}", compare(fields, given.budget, given.form), given.docs, PAGE)


if __name__ == "__main__":
    main()
