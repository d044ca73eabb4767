"""Whether a fit's misfit agrees with its sigma, and which evaluation to report while that is what counts."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from scipy.special import chdtri

from vrpopt.core.events import StoppingCriteria, Told
from vrpopt.problem.arguments import as_finite, as_positive
from vrpopt.problem.definition import Problem

SIGNIFICANCE = 0.05  # The true parameters themselves fail the chi-square test this often.
# Beyond so many variables, the full method takes too long for a run without a budget to wait for it.
MAX_GROWN = 500
# Such a run gives up once doubling its evaluations has gained less than this share of the misfit.
LEAST_GAIN, LEAST_PATIENCE = 0.05, 200


def read_target(given: Any, problem: Problem) -> dict[str, Any]:
    """The argument `target`, as fields of the `StoppingCriteria`."""
    if not isinstance(given, str | Mapping):
        return {"target": None if given is None else as_finite("target", given)}
    if given != "sigma" and (isinstance(given, str) or list(given) != ["misfit"]):
        raise ValueError(f'target must be a number, "sigma" or {{"misfit": number}}, not {given!r}')
    if problem.likelihood is None or not problem.likelihood.is_known:
        raise ValueError(f"target={given!r} needs a fit in which every sigma is a number")
    if problem.constraints.equalities:
        raise ValueError(f"target={given!r} cannot be combined with constraints. Give a number")
    return {
        "misfit": given if isinstance(given, str) else as_positive("the target's misfit", given["misfit"])
    }


def warn_of_opening(problem: Problem) -> None:
    """A user with so many variables and a prior expects the subspace, and must learn what rules it out."""
    if problem.prior is None or len(problem.prior.indices) <= MAX_GROWN or problem.in_subspace:
        return
    warnings.warn(
        f"this fit opens with {len(problem.space.free) + 1} evaluations, and keeps n x n matrices. To do "
        "without them it needs a number for every sigma, a local search, and no constraints or grids",
        stacklevel=3,
    )


class Agreement:
    """Follows the misfits of a run.

    With fewer evaluations than variables, the minimum is out of reach. A move that fits the data then costs
    far more of the prior than it needs to, so the lowest value can belong to a point that hardly fits.
    """

    def __init__(self, problem: Problem, told: Sequence[Told]) -> None:
        self._problem, self._told, self._n = problem, told, len(problem.space.free)
        self._misfits: list[float] = []
        self._readings, self._early_count = 0, self._n if problem.in_subspace else -1
        self.limits = StoppingCriteria()
        self.search_end = math.inf  # An ensemble began after so many evaluations, and the search rests.

    @property
    def is_early(self) -> bool:
        return min(len(self._told), self.search_end) <= self._early_count

    @property
    def ends_early(self) -> bool:
        """Whether the run is to end as soon as the data fit, although it has not been told so."""
        limits = self.limits
        is_open = limits.max_evals is None and limits.target is None and limits.misfit is None
        return is_open and self.is_early and self._n > MAX_GROWN

    @property
    def misfits(self) -> list[float]:
        """Infinite for an evaluation that cannot be the result."""
        likelihood = self._problem.likelihood
        assert likelihood is not None
        for told in self._told[len(self._misfits) :]:
            misfit = math.inf
            if told.outputs is not None and not told.failed and self._problem.rank(told, ())[:2] == (0, 0):
                misfit = likelihood.misfit(told.outputs.ravel())
                self._readings = self._readings or int(likelihood.is_fitted(told.outputs.size).sum())
            self._misfits.append(misfit)
        return self._misfits

    @property
    def readings(self) -> int:
        """Zero until an evaluation has succeeded."""
        return self._readings if self.misfits else 0

    @property
    def expected(self) -> float:
        """The misfit that the user has named, or else that of the true parameters on average."""
        return self.limits.misfit if isinstance(self.limits.misfit, float) else self.readings

    @property
    def limit(self) -> float:
        """The largest misfit that counts as a fit."""
        return self.limits.misfit if isinstance(self.limits.misfit, float) else self._sigma_limit

    @property
    def _sigma_limit(self) -> float:
        return float(chdtri(self.readings, SIGNIFICANCE)) if self.readings else 0.0

    @property
    def fits(self) -> bool:
        return min(self.misfits, default=math.inf) <= self.limit

    @property
    def at_target(self) -> bool:
        if self.limits.misfit is not None:
            return self.fits
        if not (self.ends_early and self.fits):
            return False
        # An ensemble needs the smoother directions that are probed after the first fit.
        return (
            not self.limits.posterior
            or min(self.misfits[: len(self._told) // 2], default=math.inf) <= self.limit
        )

    @property
    def is_stalled(self) -> bool:
        count = int(min(len(self._told), self.search_end))
        if self.limits.max_evals or not self.is_early or self._n <= MAX_GROWN or count < LEAST_PATIENCE:
            return False
        return min(self.misfits[:count]) > (1 - LEAST_GAIN) * min(self.misfits[: count // 2])

    def choice(self) -> int | None:
        """The lowest of the evaluations that fit, or else the closest. None leaves the lowest of all."""
        if not (self.is_early or self.at_target) or self._is_at_value_target():
            return None
        misfits, limit = self.misfits, self.limit
        index = min(
            range(len(misfits)), key=lambda i: (max(misfits[i], limit), self._told[i].fun), default=None
        )
        return None if index is None or misfits[index] == math.inf else index

    def _is_at_value_target(self) -> bool:
        target = self.limits.target
        return target is not None and any(told.fun <= target for told in self._told if not told.failed)

    def describe(self, index: int) -> str:
        """What the misfit of this evaluation says, if it is what counts."""
        if not (self.is_early or self.limits.misfit is not None) or self.misfits[index] == math.inf:
            return ""
        misfit, limit = self.misfits[index], self._sigma_limit
        verb = "agrees with sigma" if misfit <= limit else "is more than sigma explains"
        return (
            f"The misfit of {misfit:.4g} {verb}: noise in {self.readings} readings gives up to {limit:.4g}."
        )
