"""What each mechanism of the default method and of its test of success is worth, until a run stops."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np

from vrpopt.methods.model.kriging import outputs, value
from vrpopt.methods.model.strategies.confirmation import confirmed

from ..audit.cases import Case
from ..fits.suites import EXACT_OUTPUTS, NOISY_OUTPUTS, with_fit_budget
from ..harness.execution import outcomes
from ..harness.ours import Ours
from ..harness.output import RESULTS, publish, table
from ..harness.schedule import Schedule
from ..harness.suites import SUITES
from ..harness.trial import EXACT, NOISE, SIX_DIGITS, Mode, Run
from ..problems.classic import bounded, classic
from ..problems.problem import Problem
from ..problems.synthetic import bbob, paper
from .switches import mean_ratio, read_options, replaced

MAX_N = 12
LARGEST_RATIO = 3  # or one run that ends in another local minimum would decide a figure
AUDITS_PER_SEED = 35

# A job gives its evaluations, what it has left over what counts as solved, and whether it claimed success.
Job = Callable[[], tuple[float, float, bool]]


@cache
def loaded(load: Callable[[], list[Problem]]) -> list[Problem]:
    return load()


def runs(
    load: Callable[[], list[Problem]], mode: Mode, tolerance: float, seed: int, **settings: object
) -> Iterator[Job]:
    """The value that is left is relative to the first. It is judged against the whole method's."""

    def job(problem: Problem) -> tuple[float, float, bool]:
        record = Run(Ours(**settings).solver, problem, mode, seed, -math.inf).perform()
        return record.evaluations, record.best / (tolerance * (abs(problem.f0) or 1)), False

    return (partial(job, problem) for problem in loaded(load) if problem.n <= MAX_N or load is quadratics)


def audits(wanted: Callable[[set[str]], bool], seed: int) -> Iterator[Job]:
    def job(number: int) -> tuple[float, float, bool]:
        found = Case(number).run()
        return max(found.evaluations, 1), found.left, found.false_success

    numbers = (k for k in range(10_000 * seed, 10_000 * (seed + 1)) if wanted(set(Case(k).traits)))
    return (partial(job, next(numbers)) for _ in range(AUDITS_PER_SEED))


def kinks() -> list[Problem]:
    return [p for p in bbob(3) + bbob(5) if p.name.startswith(("bbob6-", "bbob13-"))]


def quadratics() -> list[Problem]:
    return [p for p in paper() if not p.name.startswith("f2")]


def fits() -> list[Problem]:
    return with_fit_budget(classic) + with_fit_budget(bounded)


def quick_constrained() -> list[Problem]:
    return [replace(p, budget=60 * p.n) for p in SUITES["constrained"].problems if p.n < 8]


GROUPS: dict[str, Callable[[int], Iterator[Job]]] = {
    "smooth": partial(runs, classic, EXACT, 1e-7),
    "bounded": partial(runs, bounded, EXACT, 1e-7),
    "digits": partial(runs, classic, SIX_DIGITS, 1e-5),
    "noise": partial(runs, classic, NOISE, 1e-3),
    "kinks": partial(runs, kinks, EXACT, 1e-7),
    "quadratics": partial(runs, quadratics, EXACT, 1e-7),
    "8 workers": partial(runs, bounded, EXACT, 1e-7, schedule=Schedule(8)),
    "32 workers": partial(runs, bounded, EXACT, 1e-7, schedule=Schedule(32)),
    "fits": partial(runs, fits, EXACT_OUTPUTS, 1e-7, told="outputs"),
    "noisy fits": partial(runs, fits, NOISY_OUTPUTS, 1e-3, told="outputs"),
    "constrained": partial(runs, quick_constrained, SUITES["constrained"].mode, 1e-5),
    "audit": partial(audits, lambda traits: True),
    "audit of kinks": partial(audits, lambda t: "one value" in t and bool(t & {"kink", "gorge"})),
    "audit of rounding": partial(audits, lambda traits: "rounded inputs" in traits),
    "audit of outputs": partial(audits, lambda traits: "outputs" in traits),
    "audit of constraints": partial(audits, lambda traits: bool(traits & {"inequality", "equality"})),
}


def without(kriging: object, *terms: int) -> dict[str, object]:
    """Holds the variances of these kernel terms at zero."""
    kept, name, floored = (
        np.ones(len(kriging.DEGREES)),
        kriging.__name__.removeprefix("vrpopt."),
        kriging.floored,
    )
    kept[list(terms)] = 0
    return {
        f"{name}.FIRST_VARIANCES": kriging.FIRST_VARIANCES * kept,
        f"{name}.floored": lambda *args: floored(*args) * kept,
    }


def never(*_: object, **__: object) -> None:
    return None


def model(name: str, stand_in: object) -> dict[str, object]:
    return {f"methods.model.{name}": stand_in}


def test(name: str, stand_in: object) -> dict[str, object]:
    return {f"stages.polling.{name}": stand_in}


VALUE, ROUGH, OUTPUTS = ["smooth", "bounded"], ["noise", "kinks"], ["fits", "noisy fits"]

# What to replace in the package, and the groups of runs in which that can matter.
MECHANISMS: dict[str, tuple[dict[str, object], list[str]]] = {
    "the narrowing after a miss": (model("metric.NARROWING", 1.0), VALUE + ROUGH),
    "the slow decay of geometry steps": (model("radius.GEOMETRY_DECAY", 1e3), VALUE + ROUGH),
    "the floor under the quadratic term": (model("kriging.value.SHAPE_ERROR", 0.0), [*VALUE, "kinks"]),
    "the larger window under noise": (model("kriging.window.NOISY_GROWTH", 1), [*ROUGH, "noisy fits"]),
    "the longer geometry steps under noise": (
        model("radius.NOISY_GEOMETRY_SPREAD", 0.0),
        [*ROUGH, "noisy fits"],
    ),
    "geometry steps while noise hides the step": (
        model("subproblem.plan.Plan.hidden_by_noise", False),
        [*ROUGH, "noisy fits"],
    ),
    "the lower bar after a miss": (model("radius.MAX_UNCERTAINTY_AFTER_MISS", 3.0), [*VALUE, "fits"]),
    "the floor under a miss": (model("radius.SHORTEST_MISS", 0.5), [*VALUE, "fits"]),
    "growth after a good step": (model("radius.ETA_2", math.inf), [*VALUE, "fits"]),
    "the fading of refuted noise": (model("noise_test.FADING", 1e3), ["kinks", "audit of kinks"]),
    "the sure noise floor": (model("convergence.HIDDEN_SHARE", -1.0), ["noisy fits"]),
    "the cap on a near-replicate's change": (
        model("descent.MAX_EXPLAINED_CHANGE", 1e100),
        ["noisy fits", "audit of constraints"],
    ),
    "exits from limits": (model("convergence.EXIT_PATIENCE", 10**9), ["bounded", "fits"]),
    "shorter geometry steps for workers": (model("descent.CROWDED_GEOMETRY_SHARE", 1.0), ["8 workers"]),
    "the spread of spare workers": (model("descent.SPARE_SPREAD", 0.0), ["32 workers"]),
    "the cap on a batch of metric updates": (model("descent.MAX_METRIC_BATCH", 10**6), ["32 workers"]),
    "weights of variables in outputs": (
        model("kriging.outputs.MAX_WEIGHT_CHANGE", 0.0),
        [*OUTPUTS, "constrained"],
    ),
    "the discount of outliers in outputs": (
        model("kriging.outputs.MAX_RATIO", 1.0),
        [*OUTPUTS, "constrained"],
    ),
    "a second update of first variances": (model("kriging.outputs.FEW_FREEDOMS", 0), OUTPUTS),
    "further updates while noise lags": (model("kriging.reml.noise_lags", never), OUTPUTS),
    "shortening after wild outputs": (model("radius.MAX_SHORTENING", 1.0), [*OUTPUTS, "constrained"]),
    "the toll on long steps": (model("subproblem.sqp.LENGTH_TOLL", 0.0), [*OUTPUTS, "constrained"]),
    "weights that stay under a serious violation": (
        model("subproblem.merit.SERIOUS_VIOLATION", math.inf),
        ["constrained"],
    ),
    "the watch for a crawl": (test("pace.STEADY_GAIN", math.inf), ["kinks", "audit of kinks"]),
    "corners of cells": (test("cells.CORNERS", ()), ["audit of rounding"]),
    "the higher bar under noise": (test("side.SURE_RISE", 1.0), ["noise", "audit"]),
    "moves along a valley": (test("poll.Poll._open_valley", never), ["noise", "audit"]),
    "the Gauss–Newton move": (
        test("secants.Secants.gauss_newton", never),
        ["noisy fits", "audit of outputs"],
    ),
    "the learned metric": (model("modelling.ValueModelling.metric_rate", 0.0), ["bounded"]),
    "geometry steps": (model("radius.TrustRadius.wants_geometry_step", never), ["bounded", "noise"]),
    "cubic and quartic terms": (without(value, 1, 2, 3, 4), ["bounded"]),
    "terms in one variable": (without(value, 5, 6, 7), ["bounded"]),
    "the disbelief in noise": (model("kriging.value.NOISE_DISBELIEF", 0), ["bounded"]),
    "the output transform": (
        model("kriging.transform.Candidates.likeliest", lambda *_: (value.OutputTransform(), 1.0)),
        ["bounded"],
    ),
    "the exact quadratic": (model("kriging.value.ValueKriging._exact", never), ["quadratics"]),
    "the test of noise": (model("noise_test.NoiseTest.is_due", never), ["kinks", "noisy fits"]),
    "the downhill opening move": (model("descent.downhill_move", never), VALUE),
    "curved models of outputs": (without(outputs, *range(9)), ["fits"]),
    "the second descent": (
        model(
            "strategies.local.confirmed",
            lambda descent, ending, _: confirmed(descent, replace(ending, sure=True), None),
        ),
        ["noise", "audit"],
    ),
    "the short test of success": (test("model_check.ModelCheck.begin", never), ["bounded", "fits"]),
    "the correction of forecasts": ({"stages.outlook.MAX_FORECASTS": 1}, VALUE),
    "the move along constraints": (
        test("secants.Secants.along_constraints", never),
        ["audit of constraints"],
    ),
    "the test of a vertex and the search in a valley": (test("poll.Poll.on_kink", False), ["audit of kinks"]),
}


def main() -> None:
    options = read_options(__doc__, MECHANISMS, 2)

    def measure(group: str, stand_ins: Mapping[str, object]) -> np.ndarray:
        jobs = [job for seed in range(options.seeds) for job in GROUPS[group](seed)]
        with replaced("vrpopt", stand_ins):
            return np.array(list(outcomes(jobs, options.processes)), dtype=float)

    whole, rows = {}, []
    for name in options.only:
        stand_ins, groups = MECHANISMS[name]
        for group in groups:
            if group not in whole:
                whole[group] = measure(group, {})
            kept, lost = whole[group], measure(group, stand_ins)
            is_audit = group.startswith("audit")
            least = 0 if is_audit else np.minimum(kept[:, 1], lost[:, 1])
            solved = " → ".join(str((each[:, 1] - least <= 1).sum()) for each in (kept, lost))
            false = f"{kept[:, 2].sum():.0f} → {lost[:, 2].sum():.0f}" if is_audit else "–"
            ratios = np.clip(lost[:, 0] / kept[:, 0], 1 / LARGEST_RATIO, LARGEST_RATIO)
            rows.append([name, group, len(kept), mean_ratio(ratios), solved, false])
            print(*rows[-1], sep=" | ", flush=True)
    header = ["without", "on", "runs", "evaluations", "solved", "false successes"]
    publish("ablation", table(header, rows), options.docs, RESULTS / "ablation-default-method.md")


if __name__ == "__main__":
    main()
