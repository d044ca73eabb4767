"""Parameters and standard errors from NIST's second starts, against the certified ones."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.optimize

import vrpopt

from ..harness.execution import outcomes
from ..harness.ours import LABEL, Ours
from ..harness.output import table
from ..harness.session import shared_options
from ..harness.trial import EXACT, Trial
from ..problems.nist import Dataset
from .session import FitSession, add_nist_option

DIGITS = 4
CERTIFIED_DIGITS = 11
ERROR_TOLERANCE = 0.05
PEER = "curve_fit"


@dataclass(frozen=True)
class Fit:
    digits: float  # of the least accurate parameter
    deviation: float  # relative, of the least accurate standard error; infinite if there are none
    reliable: bool
    evaluations: int
    further: int = 0  # evaluations for the error bars

    @classmethod
    def judged(cls, data: Dataset, x: np.ndarray, errors: np.ndarray | float, *rest: int) -> "Fit":
        miss = max(np.abs(x / data.parameters - 1).max(), 10.0**-CERTIFIED_DIGITS)
        deviation = np.abs(errors / data.standard_errors - 1).max()
        return cls(-math.log10(miss), math.inf if math.isnan(deviation) else deviation, *rest)

    @property
    def right(self) -> bool:
        return self.digits >= DIGITS and self.deviation <= ERROR_TOLERANCE


def fit_ours(ours: Ours, data: Dataset, seed: int) -> Fit:
    """The search ends by its own rule. The error bars are measured after it, to count their evaluations."""
    problem = data.problem(2)
    optimizer = ours.optimizer(Trial(problem, EXACT, seed, -math.inf))

    def finish() -> int:
        while not optimizer.done:
            x = optimizer.ask()
            with np.errstate(all="ignore"):
                outputs = data.outputs.simulate(x)
            optimizer.tell(x, outputs)
        return optimizer.result.nfev

    searched = finish()
    if searched < problem.budget:  # Otherwise the new budget would prolong the search.
        optimizer.measure_hess(max_evals=searched + problem.budget)
    further = finish() - searched
    try:
        bars = vrpopt.error_bars(optimizer.result, "squares")
    except ValueError:
        return Fit.judged(data, optimizer.result.x, math.nan, False, searched, further)
    return Fit.judged(data, bars.x, bars.errors, bars.reliable, searched, further)


def fit_scipy(data: Dataset) -> Fit:
    """With its default settings. It has no flag, so finite errors count as marked reliable."""
    problem = data.problem(2)
    zeros = np.zeros_like(data.outputs.simulate(problem.x0))
    with warnings.catch_warnings(action="ignore"):
        x, covariance, info, *_ = scipy.optimize.curve_fit(
            lambda _, *x: data.outputs.simulate(np.array(x)), zeros, zeros, problem.x0, full_output=True
        )
    errors = np.sqrt(np.diag(covariance))
    return Fit.judged(data, x, errors, bool(np.isfinite(errors).all()), info["nfev"])


def summary(fits: Mapping[str, Mapping[Dataset, Sequence[Fit]]]) -> str:
    """Numbers of data sets, as means over the seeds."""
    tests: dict[str, Callable[[Fit], bool]] = {
        f"every parameter to {DIGITS} digits": lambda fit: fit.digits >= DIGITS,
        f"every standard error within {ERROR_TOLERANCE:.0%}": lambda fit: fit.deviation <= ERROR_TOLERANCE,
        "both": lambda fit: fit.right,
        "both, and marked reliable": lambda fit: fit.right and fit.reliable,
        "marked reliable, with a parameter that is off": lambda fit: fit.reliable and fit.digits < DIGITS,
        "marked reliable, with a standard error that is off": (
            lambda fit: fit.reliable and fit.deviation > ERROR_TOLERANCE
        ),
    }
    rows = (
        [name, *(f"{sum(np.mean([*map(test, row)]) for row in each.values()):.3g}" for each in fits.values())]
        for name, test in tests.items()
    )
    return table([f"of {len(fits[LABEL])} data sets", *fits], rows)


def by_dataset(fits: Mapping[Dataset, Sequence[Fit]]) -> str:
    header = ["", "n", "digits", "errors off by", "right", "reliable", "evaluations", "further"]
    rows = (
        [
            data.name,
            len(data.parameters),
            f"{min(fit.digits for fit in row):.1f}",
            f"{max(fit.deviation for fit in row):.1%}".replace("inf%", "none given"),
            f"{sum(fit.right for fit in row)}/{len(row)}",
            f"{sum(fit.reliable for fit in row)}/{len(row)}",
            f"{np.median([fit.evaluations for fit in row]):.0f}",
            max(fit.further for fit in row),
        ]
        for data, row in fits.items()
    )
    return table(header, rows)


def main() -> None:
    parser = shared_options(__doc__)
    add_nist_option(parser)
    session = FitSession(parser)
    sources = {data.problem(2): data for data in session.datasets}
    chosen = [sources[problem] for problem in session.require(list(sources))]
    jobs = [partial(fit_ours, session.ours, data, seed) for data in chosen for seed in session.seeds]
    found, seeds = list(outcomes(jobs, session.options.processes)), len(session.seeds)
    ours = {data: found[i * seeds : (i + 1) * seeds] for i, data in enumerate(chosen)}
    theirs = {data: [fit_scipy(data)] for data in chosen}
    session.publish("certified", f"{summary({LABEL: ours, PEER: theirs})}\n\n{by_dataset(ours)}")


if __name__ == "__main__":
    main()
