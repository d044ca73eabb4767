"""Suites whose solvers see outputs, and whose costlier peers run on a sample of the problems."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

from ..harness.suites import SEEDS, Suite
from ..harness.trial import Mode, Solver
from ..peers.least_squares import DFOLS, LM, TRF
from ..problems.problem import Problem

BUDGET_PER_VARIABLE = 200
EXACT_OUTPUTS = Mode("exact", each_output=True)
SIX_DIGIT_OUTPUTS = Mode("output-digits", digits=6, each_output=True)
NOISY_OUTPUTS = Mode("output-noise", noise=1e-3, each_output=True)
FIT_PEERS = (LM, TRF, DFOLS)


@dataclass(frozen=True)
class Sample:
    """The runs to which a costly peer is held, chosen by a rule that knows nothing of their outcome."""

    stride: int = 1  # every so many problems, from the first
    max_n: float = math.inf
    seeds: int = SEEDS

    def of(self, problems: Sequence[Problem]) -> Sequence[Problem]:
        return [problem for problem in problems if problem.n <= self.max_n][:: self.stride]

    def __str__(self) -> str:
        which = "all problems" if self.stride == 1 else f"one in {self.stride} of the problems"
        size = f" with n ≤ {self.max_n}" if self.max_n < math.inf else ""
        return f"{which}{size}" + (f", {self.seeds} of {SEEDS} seeds" if self.seeds < SEEDS else "")


@dataclass(frozen=True, eq=False)
class FitSuite(Suite):
    """The target leaves a share of the possible decrease, also where the minimum is known."""

    mode: Mode = EXACT_OUTPUTS
    peers: tuple[Solver, ...] = FIT_PEERS  # each problem's best peer is one of these
    judges: tuple[Solver, ...] = FIT_PEERS
    others: tuple[Solver, ...] = ()  # shown beside them
    samples: Mapping[str, Sample] = field(default_factory=dict)  # by the solver's label

    def target(self, problem: Problem, tolerance: float | None = None) -> float:
        minimum = self.minimum(problem)
        return minimum + (tolerance or self.tolerance) * (problem.f0 - minimum)


@cache
def with_fit_budget(load: Callable[[], list[Problem]]) -> list[Problem]:
    return [replace(problem, budget=BUDGET_PER_VARIABLE * problem.n) for problem in load()]
