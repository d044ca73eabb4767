"""The suites: which problems, seen in which mode, against which peers, and to which target."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

from ..peers.local import CONSTRAINED_PEERS, PEERS
from ..problems.classic import bounded, classic
from ..problems.cutest import constrained, cutest
from ..problems.problem import Problem
from ..problems.simulators import simulators
from ..problems.synthetic import bbob, large_nonquadratics, large_quadratics, paper
from .trial import EXACT, NOISE, SIX_DIGITS, Mode, Run, Solver

SEEDS = 5
KNOWN_MINIMUM_GAP = 1e-8


def peers(*names: str) -> tuple[Solver, ...]:
    return tuple(PEERS[name] for name in names)


# Inside bounds, NEWUOA and BFGS would only repeat BOBYQA and L-BFGS-B.
BOX_PEERS = peers(*(name for name in PEERS if name not in ("newuoa", "bfgs")))

# Where no minimum is known, it is the best that one exact run of each judge finds within the budget.
CHEAP_JUDGES = peers("slsqp", "migrad", "bobyqa", "nm", "praxis", "newuoa")
ALL_JUDGES = CHEAP_JUDGES + peers("bfgs", "lbfgsb", "cma", "cobyqa")
BOX_JUDGES = tuple(judge for judge in ALL_JUDGES if judge in BOX_PEERS)


@cache
def _best_found(problem: Problem, judges: tuple[Solver, ...]) -> float:
    return min(Run(judge, problem, EXACT, 0, -math.inf).record().best for judge in judges)


@dataclass(frozen=True, eq=False)
class Suite:
    name: str
    load: Callable[[], list[Problem]]
    tolerance: float = 1e-7  # the share of the possible decrease that is left at the target
    mode: Mode = EXACT
    peers: tuple[Solver, ...] = tuple(PEERS.values())
    judges: tuple[Solver, ...] = CHEAP_JUDGES

    @cached_property
    def problems(self) -> list[Problem]:
        return self.load()

    def minimum(self, problem: Problem) -> float:
        return _best_found(problem, self.judges) if problem.minimum is None else problem.minimum

    def target(self, problem: Problem, tolerance: float | None = None) -> float:
        if problem.minimum is not None and tolerance is None:
            return problem.minimum + KNOWN_MINIMUM_GAP
        minimum = self.minimum(problem)
        return minimum + (tolerance or self.tolerance) * (problem.f0 - minimum)

    def runs(self, solver: Solver, problem: Problem, seeds: Sequence[int] = range(SEEDS)) -> list[Run]:
        """One for each seed, or a single one where nothing is random."""
        seeds = seeds if solver.random or self.mode.random else [0]
        return [Run(solver, problem, self.mode, seed, self.target(problem)) for seed in seeds]

    def peer_counts(self, problem: Problem, tolerance: float | None = None) -> dict[str, list[float]]:
        """Each peer's evaluations to target (inf for a miss) in those of its runs that are cached."""
        target = self.target(problem, tolerance)
        records = {peer.label: [run.cached() for run in self.runs(peer, problem)] for peer in self.peers}
        return {
            label: [record.evaluations_to(target) for record in found if record]
            for label, found in records.items()
            if any(found)
        }


class DesignSuite(Suite):
    """Penalties make up most of a design's first value, so the tolerance is a share of its least cost."""

    def target(self, problem: Problem, tolerance: float | None = None) -> float:
        return self.minimum(problem) * (1 + (tolerance or self.tolerance))


@dataclass(frozen=True, eq=False)
class ConstrainedSuite(Suite):
    """An infeasible start can lie below the minimum, or level with it."""

    peers: tuple[Solver, ...] = tuple(CONSTRAINED_PEERS.values())
    judges: tuple[Solver, ...] = (CONSTRAINED_PEERS["slsqp"], CONSTRAINED_PEERS["cobyqa"])

    def target(self, problem: Problem, tolerance: float | None = None) -> float:
        minimum = self.minimum(problem)
        if minimum == math.inf:  # no judge found a feasible point, so any will do
            return sys.float_info.max
        level = math.isclose(problem.f0, minimum, rel_tol=1e-6, abs_tol=1e-12)
        return minimum + (tolerance or self.tolerance) * (1.0 if level else abs(problem.f0 - minimum))


SUITES = {
    suite.name: suite
    for suite in [
        Suite("smooth", lambda: classic() + paper() + bbob()),
        Suite("digits", classic, 1e-5, SIX_DIGITS),
        Suite("noise", classic, 1e-3, NOISE),
        Suite("bounded", bounded, peers=BOX_PEERS),
        Suite("cutest", cutest, 1e-5, judges=ALL_JUDGES),
        DesignSuite("simulators", simulators, 0.05, peers=BOX_PEERS, judges=BOX_JUDGES),
        Suite("large", lambda: large_quadratics() + large_nonquadratics(), peers=peers("newuoa", "cma")),
        ConstrainedSuite("constrained", constrained, 1e-5, Mode("feasible", ctol=1e-6)),
        ConstrainedSuite(
            "constrained-digits", constrained, 1e-3, Mode("feasible-digits", digits=6, ctol=1e-4)
        ),
    ]
}
