"""From evaluations to target to the figures in the tables."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..problems.problem import Problem

MISS_COST = 2  # budgets


def geometric_mean(values: ArrayLike) -> float:
    return float(np.exp(np.mean(np.log(values))))


@dataclass
class Scores:
    """For each problem and solver, the evaluations to target of each run. A miss is infinite.

    A solver is absent from a problem on which it has not been run.
    """

    counts: Mapping[Problem, Mapping[str, Sequence[float]]]
    ours: str
    references: Collection[str] | None = None  # the peers among which the best is chosen, if not all

    @property
    def solvers(self) -> list[str]:
        return list(dict.fromkeys(solver for row in self.counts.values() for solver in row))

    @property
    def peers(self) -> list[str]:
        return [solver for solver in self.solvers if solver != self.ours]

    @property
    def complete_peers(self) -> list[str]:
        return [peer for peer in self.peers if self.is_complete(peer)]

    def attempted(self, solver: str) -> list[Problem]:
        return [problem for problem, row in self.counts.items() if solver in row]

    def is_complete(self, solver: str) -> bool:
        return len(self.attempted(solver)) == len(self.counts)

    def cost(self, solver: str, problem: Problem) -> float:
        """The geometric mean over the seeds, so that a random solver is not judged by its luckiest run."""
        return geometric_mean(np.minimum(self.counts[problem][solver], MISS_COST * problem.budget))

    def solved(self, solver: str) -> float:
        """The number of problems solved, as a mean over the seeds."""
        return sum(np.isfinite(self.counts[problem][solver]).mean() for problem in self.attempted(solver))

    def best_peer(self, problem: Problem) -> str:
        peers = [solver for solver in self.counts[problem] if solver in (self.references or self.peers)]
        return min(peers, key=lambda peer: self.cost(peer, problem))

    def ratio_on(self, solver: str, problem: Problem) -> float:
        return self.cost(solver, problem) / self.cost(self.best_peer(problem), problem)

    def ratio(self, solver: str) -> float:
        """Evaluations relative to each problem's best peer."""
        return geometric_mean([self.ratio_on(solver, problem) for problem in self.attempted(solver)])

    def ratio_to(self, peer: str) -> float:
        """Our evaluations relative to this one peer, on the problems that it was run on."""
        shared = self.attempted(peer)
        return geometric_mean(
            [self.cost(self.ours, problem) / self.cost(peer, problem) for problem in shared]
        )

    def profile(self, solver: str, gradients: np.ndarray) -> np.ndarray:
        """Moré and Wild's data profile: the share of problems solved within so many times n + 1."""
        shares = [
            np.mean(np.array(self.counts[problem][solver])[:, None] <= gradients * (problem.n + 1), axis=0)
            for problem in self.attempted(solver)
        ]
        return np.mean(shares, axis=0)

    def describe(self, solver: str, problem: Problem) -> str:
        """A table cell: the mean of the runs that reached the target, and how many did if not all."""
        counts = self.counts[problem].get(solver, [])
        hits = [count for count in counts if count < math.inf]
        if not hits:
            return "miss" if counts else "not run"
        return f"{geometric_mean(hits):.0f}" + (
            f" ({len(hits)}/{len(counts)})" if hits != list(counts) else ""
        )
