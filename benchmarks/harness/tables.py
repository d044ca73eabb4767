"""The tables that compare solvers by their evaluations to target."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from ..problems.problem import Problem
from .output import table
from .scoring import Scores
from .suites import Suite
from .trial import Solver

LOSSES_SHOWN = 5  # of each suite


def summary(columns: Mapping[str, Scores]) -> str:
    """Each solver's ratio to each problem's best peer, and in brackets the problems that it solved."""

    def cell(solver: str, scores: Scores) -> str:
        if solver not in scores.solvers:
            return "–"
        tried = "" if scores.is_complete(solver) else f" of {len(scores.attempted(solver))} run"
        return f"{scores.ratio(solver):.2f} ({scores.solved(solver):.3g}{tried})"

    first = next(iter(columns.values()))
    solvers = dict.fromkeys([first.ours, *sorted(first.peers, key=first.ratio)])
    solvers |= dict.fromkeys(solver for scores in columns.values() for solver in scores.solvers)
    header = ["", *(f"{name} ({len(scores.counts)})" for name, scores in columns.items())]
    return table(header, ([solver, *(cell(solver, s) for s in columns.values())] for solver in solvers))


def _coverage(suite: Suite, peer: Solver, problems: Sequence[Problem], seeds: Sequence[int]) -> str:
    """What a peer has run of a suite, or nothing if that is all of it."""
    planned = {problem: suite.runs(peer, problem, seeds) for problem in problems}
    made = {problem: sum(run.cached() is not None for run in runs) for problem, runs in planned.items()}
    if all(made[problem] == len(runs) for problem, runs in planned.items()):
        return ""
    if not (tried := [problem for problem in problems if made[problem]]):
        return "none"
    largest = max(problem.n for problem in tried)
    return f"{sum(made.values())} runs on {len(tried)} of {len(problems)} problems, with n ≤ {largest}"


def gaps(suites: Mapping[Suite, Sequence[Problem]], seeds: Sequence[int]) -> str:
    """Says which of the peers' runs the tables had to do without."""
    partial = defaultdict(list)
    for suite, problems in suites.items():
        for peer in suite.peers:
            if coverage := _coverage(suite, peer, problems, seeds):
                partial[peer.label].append(f"{suite.name}, {coverage}")
    if not partial:
        return "Every run of every peer is included."
    lines = (f"- {peer}: {'; '.join(parts)}" for peer, parts in partial.items())
    return "\n".join(["These peers ran on a part only. A run is one problem and one seed.", "", *lines])


def by_problem(scores: Scores) -> str:
    rows = (
        [
            p.name,
            p.n,
            f"{scores.ratio_on(scores.ours, p):.2f}",
            *(scores.describe(s, p) for s in scores.solvers),
        ]
        for p in scores.counts
    )
    return table(["", "n", "ratio", *scores.solvers], rows)


def costs(scores: Scores) -> str:
    """Each solver's evaluations on each problem, with a miss at its cost."""

    def cell(solver: str, problem: Problem) -> str:
        return f"{scores.cost(solver, problem):.0f}" if solver in scores.counts[problem] else "not run"

    rows = ([p.name, *(cell(solver, p) for solver in scores.solvers)] for p in scores.counts)
    return table(["evaluations", *scores.solvers], rows)


def by_target(targets: Mapping[str, Scores]) -> str:
    """The same runs, read at several targets."""
    first = next(iter(targets.values()))
    rows = (
        [problem.name, target, *(scores.describe(solver, problem) for solver in first.solvers)]
        for problem in first.counts
        for target, scores in targets.items()
    )
    return table(["evaluations", "target", *first.solvers], rows)


def losses(columns: Mapping[str, Scores]) -> str:
    """The problems on which we are furthest behind."""
    rows = []
    for name, scores in columns.items():
        ratios = {problem: scores.ratio_on(scores.ours, problem) for problem in scores.counts}
        lost = sorted((problem for problem in ratios if ratios[problem] > 1), key=ratios.get, reverse=True)
        for rank, problem in enumerate(lost[:LOSSES_SHOWN]):
            peer = scores.best_peer(problem)
            heading = "" if rank else f"{name}: behind on {len(lost)} of {len(ratios)}"
            ours, theirs = scores.describe(scores.ours, problem), scores.describe(peer, problem)
            rows.append([heading, problem.name, ours, f"{peer}, {theirs}", f"{ratios[problem]:.1f}"])
    return table(["", "problem", "vrpopt", "best peer", "ratio"], rows)
