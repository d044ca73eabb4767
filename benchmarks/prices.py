"""Prices against SLSQP's multipliers with exact gradients, on the constrained problems from CUTEst."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import LinearConstraint, OptimizeResult, minimize

import vrpopt

from .harness.output import RESULTS, publish, table
from .harness.session import Session, shared_options
from .harness.trial import SIX_DIGITS
from .problems.cutest import CONSTRAINED_BUDGET_PER_VARIABLE, constrained_names
from .problems.s2mpj import Source, _column

PAGE = RESULTS / "prices.md"
ACCURACY = 0.05
NEGLIGIBLE = 1e-3  # Two prices agree if each balances less than this share of the objective's gradient.
MAX_EVALS = 1000
HARD_SEEDS = 1  # The last two variants take longest, and get no more seeds than this.
AS_POSED, EVALUATED, DIGITS, KINKED = VARIANTS = (
    "as posed",
    "linear equalities evaluated",
    "the same, six digits",
    "the same, inequalities as one maximum",
)


class Exact:
    """A problem with its derivatives. Its limits are in the order of `result.prices`."""

    def __init__(self, name: str, variant: str) -> None:
        self.source = source = Source(name)
        self.problem = problem = source.problem(CONSTRAINED_BUDGET_PER_VARIABLE)
        self.variant, linear, n = variant, problem.constraints.linear, problem.n
        rows = np.zeros((0, n + 2)) if linear is None else np.c_[linear.A, linear.lb, linear.ub]
        is_moved = (rows[:, n] == rows[:, n + 1]) & (variant != AS_POSED)
        self.moved, self.rows = rows[is_moved], rows[~is_moved]
        self.is_equality = np.r_[problem.constraints.is_equality, np.ones(len(self.moved), dtype=bool)]
        box = np.c_[np.eye(n), problem.lower, problem.upper] if problem.bounded else rows[:0]
        self.linear = np.vstack([self.rows, box[np.isfinite(box[:, n:]).any(axis=1)]])
        # The limits that the optimizer sees, as sums of the real ones.
        self.merge = np.eye(len(self.is_equality) + len(self.linear))
        self.merged = np.flatnonzero(~self.is_equality) if variant == KINKED else np.zeros(0, dtype=int)
        self.merge[self.merged[:1]] = self.merge[self.merged].sum(axis=0)
        self.merge = np.delete(self.merge, self.merged[1:], axis=0)

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return np.r_[self.problem.constraints.nonlinear(x), self.moved[:, :-2] @ x - self.moved[:, -1]]

    def derivatives(self, x: np.ndarray) -> np.ndarray:
        """Of the objective and the evaluated constraints."""
        source, native = self.source, self.source.native
        full = source.start.copy()
        full[source.free] = x
        lower, upper = _column(native.clower), _column(native.cupper)
        is_curved = ~np.isin(np.arange(native.m), getattr(native, "lincons", []))
        jacobian = native.cJx(full)[1].toarray()
        floored = is_curved & np.isfinite(lower) & (lower < upper)
        rows = [np.ravel(native.fgx(full)[1]), jacobian[is_curved & np.isfinite(upper)], -jacobian[floored]]
        return np.vstack([np.vstack(rows)[:, source.free], self.moved[:, :-2]])

    def solve(self, seed: int) -> OptimizeResult:
        problem, rng, merged = self.problem, np.random.default_rng(seed), self.merged

        def evaluate(x: np.ndarray) -> float | tuple[float, list[float]]:
            constraints = self.constraints(x)
            constraints[merged[:1]] = constraints[merged].max(initial=-np.inf)
            levels = [problem.f(x), *np.delete(constraints, merged[1:])]
            levels = [SIX_DIGITS.distort(each, rng) for each in levels] if self.variant == DIGITS else levels
            return (levels[0], levels[1:]) if levels[1:] else levels[0]

        kinds = np.delete(self.is_equality, merged[1:])
        return vrpopt.minimize(
            evaluate,
            problem.x0,
            problem.step,
            bounds=list(zip(problem.lower, problem.upper, strict=True)) if problem.bounded else None,
            constraints=LinearConstraint(self.rows[:, :-2], *self.rows[:, -2:].T) if len(self.rows) else None,
            n_constraints=len(kinds),
            equalities=np.flatnonzero(kinds).tolist(),
            max_evals=min(problem.budget, MAX_EVALS),
            seed=seed,
            progress=False,
        )

    def multipliers(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """SLSQP's at the optimum next to `x`, and the size below which each is negligible."""
        problem, count, step = self.problem, len(self.is_equality), self.problem.step
        matrix, (lower, upper) = self.linear[:, :-2], self.linear[:, -2:].T
        capped, floored = np.isfinite(upper), np.isfinite(lower) & (lower < upper)
        owners = np.r_[np.arange(count), count + np.flatnonzero(capped), count + np.flatnonzero(floored)]
        is_equality = np.r_[self.is_equality, (lower == upper)[capped], np.zeros(floored.sum(), dtype=bool)]

        def room(z: np.ndarray, kind: np.ndarray) -> np.ndarray:
            sums = matrix @ (z * step)
            return np.r_[-self.constraints(z * step), (upper - sums)[capped], (sums - lower)[floored]][kind]

        def normals(z: np.ndarray, kind: np.ndarray) -> np.ndarray:
            return np.vstack([-self.derivatives(z * step)[1:], -matrix[capped], matrix[floored]])[kind] * step

        unit = max(np.linalg.norm(self.derivatives(x)[0] * step), NEGLIGIBLE * abs(problem.f0 - problem.f(x)))
        kinds = {"eq": is_equality, "ineq": ~is_equality}
        found = minimize(
            lambda z: problem.f(z * step) / unit,
            x / step,
            jac=lambda z: self.derivatives(z * step)[0] * step / unit,
            constraints=[
                {"type": name, "fun": room, "jac": normals, "args": (kind,)}
                for name, kind in kinds.items()
                if kind.any()
            ],
            method="SLSQP",
            options={"ftol": 1e-14, "maxiter": 60},
        )
        owners = np.r_[owners[is_equality], owners[~is_equality]]
        lengths = np.linalg.norm(np.vstack([self.derivatives(found.x * step)[1:], matrix]) * step, axis=1)
        with np.errstate(divide="ignore"):
            negligible = NEGLIGIBLE * unit / (self.merge * lengths).max(axis=1)
        return self.merge @ np.bincount(owners, unit * found.multipliers, len(lengths)), negligible


@dataclass(frozen=True)
class Score:
    name: str
    right: np.ndarray  # for each price
    trusted: np.ndarray
    known: np.ndarray
    slopes_right: np.ndarray
    slopes_trusted: np.ndarray


def score(exact: Exact, result: OptimizeResult) -> Score:
    reference, negligible = exact.multipliers(result.x)
    prices, table = np.array([each.price for each in result.prices]), result.sensitivities
    right = abs(prices - reference) <= ACCURACY * abs(reference)
    right |= np.maximum(abs(prices), abs(reference)) <= negligible
    slopes = exact.derivatives(result.x)
    if len(merged := exact.merged):
        slopes[1 + merged[0]] = slopes[1 + merged[exact.constraints(result.x)[merged].argmax()]]
    slopes = np.delete(slopes, 1 + merged[1:], axis=0)
    # A slope that is given as zero claims only to lie within its error.
    slopes_right = abs(table.slopes - slopes) <= np.where(table.slopes, ACCURACY * abs(slopes), table.errors)
    trusted = np.array([each.reliable for each in result.prices])
    return Score(exact.problem.name, right, trusted, ~np.isnan(prices), slopes_right, table.reliable)


def summary(title: str, scores: list[Score]) -> list[object]:
    def share(flags: list[object]) -> str:
        return f"{np.sum(flags)} ({np.mean(flags):.0%})"

    return [
        title,
        len(scores),
        share([each.right.all() for each in scores]),
        share([each.trusted.all() for each in scores]),
        share(np.concatenate([each.trusted for each in scores])),
        sum((each.trusted & ~each.right).sum() for each in scores),
        share(np.concatenate([each.slopes_trusted.ravel() for each in scores])),
        sum((each.slopes_trusted & ~each.slopes_right).sum() for each in scores),
    ]


def main() -> None:
    session = Session(shared_options(__doc__))
    plain = {name: Exact(name, AS_POSED) for name in constrained_names()}
    names = [problem.name for problem in session.require([each.problem for each in plain.values()])]
    scores: dict[str, dict[tuple[str, int], Score]] = {variant: {} for variant in VARIANTS}
    for variant, found in scores.items():
        for name in names:
            exact = Exact(name, variant)
            for seed in session.seeds[: HARD_SEEDS if variant in (DIGITS, KINKED) else None]:
                if variant == EVALUATED and not len(exact.moved):
                    found[name, seed] = scores[AS_POSED][name, seed]
                elif variant != KINKED or len(exact.merged) > 1:
                    found[name, seed] = score(exact, exact.solve(seed))
    header = [
        *("problems", "runs", "all prices within 5%", "all prices trusted"),
        *("prices trusted", "of those, wrong", "slopes trusted", "of those, wrong"),
    ]
    rows = [summary(variant, list(found.values())) for variant, found in scores.items() if found]
    misses = [each.name for each in scores[EVALUATED].values() if not each.right.all()]
    listed = ", ".join(f"{name} ({misses.count(name)})" for name in dict.fromkeys(misses)) or "none"
    text = (
        f"{table(header, rows)}\n\nSeeds: {len(session.seeds)}. Runs with a miss in the second row: {listed}."
    )
    publish("prices", text, session.options.docs, PAGE)


if __name__ == "__main__":
    main()
