"""The draws of a posterior that is an ensemble of evaluations."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from vrpopt.core.events import Sampled
from vrpopt.core.points import rows_of
from vrpopt.core.protocol import Array
from vrpopt.history import History
from vrpopt.problem.agreement import SIGNIFICANCE
from vrpopt.text.layout import counted

ENOUGH = 39  # The range of so many members holds 95% of their distribution, on average.
MAX_GIVEN_UP = (
    0.1  # Those that do not fit tend to be the extreme ones, so a larger share would cut the tails.
)


class EnsembleDraws:
    def __init__(self, history: History, sampled: Sampled) -> None:
        members = set(sampled.arrays["members"])
        self._history, self._sampled = history, sampled
        self._told = [told for told in history._entries() if told.id in members]

    @property
    def samples(self) -> Array:
        return rows_of([told.key for told in self._told], self._history._space.n)

    def outputs(self, draws: slice, columns: slice) -> Array:
        return np.array([np.ravel(np.asarray(told.outputs))[columns] for told in self._told[draws]])

    @property
    def verdict(self) -> tuple[bool, str]:
        doubts = list(self._doubts())
        opening = (
            f"An ensemble of {len(self._told)} evaluations that fit. They keep the prior's spread in the "
            "directions that the search has not tried, so their intervals tend to be too wide."
        )
        return not doubts, " ".join([opening, *doubts])

    def _doubts(self) -> Iterator[str]:
        problem, sampled, count = self._history._problem, self._sampled, len(self._told)
        assert problem.likelihood is not None and problem.prior is not None
        if count < ENOUGH:
            advice = " Raise max_evals for more." * (sampled.outcome in ("spent", "unfinished"))
            share = (count - 1) / (count + 1)
            yield f"That is too few for 95% intervals: their whole range holds about {share:.0%}.{advice}"
        if (given_up := sampled.arrays["given_up"]) > MAX_GIVEN_UP * (count + given_up):
            yield f"{counted(given_up, 'further draw')} could not be fitted, so the tails may be missing."
        outputs = np.ravel(np.asarray(self._history._told[sampled.fit].outputs))
        if problem.likelihood.misfit(outputs) > chdtri(
            problem.likelihood.is_fitted(len(outputs)).sum(), SIGNIFICANCE
        ):
            yield "The best fit did not agree with sigma, and the members are held only to its level."
        if lacking := len(problem.space.free) - len(problem.prior.indices):
            yield f"For {counted(lacking, 'variable')} without a prior, the spread can be too small."
