"""The method through its protocol. What holds for all methods alike is tested in tests/test_cases.py."""

import copy
import itertools
import math
import pickle

import numpy as np
import pytest
from scipy.optimize import lsq_linear, rosen
from scipy.stats import ortho_group

from tests.support import noisy
from vrpopt import RandomPursuit, minimize
from vrpopt.core.protocol import Observation, Task, Verdict
from vrpopt.methods.pursuit import estimators

HESSIANS = ("fixed", "plain", "projected", "corr", "store")
LINE_SEARCHES = ("es", "exact", "bracket")
COMBINATIONS = list(itertools.product(HESSIANS, LINE_SEARCHES))
MINIMUM = (Verdict.X_TOLERANCE, Verdict.F_TOLERANCE)


class Quadratic:
    def __init__(self, n, condition, seed=0):
        rng = np.random.default_rng(seed)
        self.root = np.geomspace(1, condition, n)[:, None] ** 0.5 * ortho_group.rvs(n, random_state=rng)
        self.hessian, self.minimum = 2 * self.root.T @ self.root, rng.standard_normal(n)

    def __call__(self, x):
        y = self.root @ (x - self.minimum)
        return float(y @ y)


class Run:
    def __init__(self, f, n, hessian="store", line_search="es", *, box=np.inf, settings=None, **task):
        self.f, self.box, self.rng = f, box, np.random.default_rng(0)
        self.settings = RandomPursuit(hessian=hessian, line_search=line_search, **settings or {})
        lower = np.full(n, task.pop("lower", -box), dtype=float)
        self.task = Task(task.pop("start", np.zeros(n)), lower, np.full(n, box), **task)
        self.method = self.settings._start(self.task, self.rng)
        self.ids, self.pending, self.points, self.values = itertools.count(), [], [], []

    def ask(self):
        id = next(self.ids)
        z = self.method.propose(id)
        assert np.isfinite(z).all()
        assert np.abs(z).max() <= self.box
        self.pending.append((id, z))
        return z

    def tell(self, index=0, alter=np.copy):
        id, z = self.pending.pop(index)
        self.points.append(z := alter(z))
        self.values.append(self.f(z))
        self.method.observe(id, Observation.plain(z, self.values[-1]))

    def go(self, budget, target=None, workers=1, alter=np.copy):
        """Until the target if there is one, and else until a verdict."""
        for _ in range(budget):
            while len(self.pending) < workers:
                self.ask()
            self.tell(alter=alter)
            if self.method.verdict() if target is None else self.values[-1] <= target:
                break
        return self

    @property
    def best(self):
        return np.nanmin(self.values)

    @property
    def x(self):
        return self.points[np.nanargmin(self.values)]


@pytest.mark.parametrize(("hessian", "line_search"), COMBINATIONS)
@pytest.mark.parametrize("offset", [0, 3])
def test_every_combination_converges_and_says_so_in_time(hessian, line_search, offset):
    f = Quadratic(4, 10)
    run = Run(lambda x: f(x) + offset, 4, hessian, line_search).go(4000)
    gaps = np.minimum.accumulate(run.values) - offset
    needed = 1 + np.argmax(gaps <= max(10 * gaps[-1], 1e-14 * offset))
    assert run.method.verdict() in MINIMUM
    assert gaps[-1] < 1e-10
    assert len(gaps) <= 1.3 * needed


@pytest.mark.parametrize("hessian", HESSIANS[1:])
def test_every_estimator_learns_an_ill_conditioned_hessian(hessian):
    f = Quadratic(5, 1e8)
    run = Run(f, 5, hessian, "exact").go(8000)
    assert run.best < 1e-10
    ratios = np.linalg.eigvals(np.linalg.solve(f.hessian, run.method.estimate().metric)).real
    assert ratios == pytest.approx(1, abs=0.3)


def test_the_store_saves_evaluations():
    f = Quadratic(10, 1e7)
    corr, store = (len(Run(f, 10, hessian).go(9000, target=1e-8).values) for hessian in ("corr", "store"))
    assert store < 0.75 * corr


def test_a_hessian_is_offered_only_once_it_is_right():
    f, offered = Quadratic(4, 1e4), 0
    run = Run(f, 4)
    for _ in range(60):
        if (hessian := run.go(25, target=0).method.estimate().hessian) is not None:
            offered += 1
            assert np.linalg.eigvals(np.linalg.solve(f.hessian, hessian)).real == pytest.approx(1, abs=0.1)
    assert offered > 10


def test_many_variables_keep_a_definite_metric_through_corrections(monkeypatch):
    f, sizes, solve = Quadratic(50, 1e4), [], estimators._lowest_eigenpair
    monkeypatch.setattr(estimators, "_lowest_eigenpair", lambda m: sizes.append(len(m)) or solve(m))
    run = Run(f, 50, "corr", "exact", settings={"rescale": False}).go(2500)
    assert len(sizes) > 10 and max(sizes) < 50  # There were corrections, all from a Krylov space.
    assert run.best < 0.1 * run.values[0]
    assert np.linalg.eigvalsh(run.method.estimate().metric)[0] > 0


@pytest.mark.parametrize("hessian", ["fixed", "store"])
@pytest.mark.parametrize("scale", [1, 1e-9])
def test_a_given_metric_removes_the_conditioning_whatever_its_scale(hessian, scale):
    f = Quadratic(5, 1e8)
    run = Run(f, 5, hessian, "exact")
    run.method = run.settings._start(
        Task(np.zeros(5), run.task.lower, run.task.upper, scale * f.hessian), run.rng
    )
    assert run.go(1500, target=1e-8).best <= 1e-8


def test_a_given_difference_step_is_the_spacing_of_the_probes():
    run = Run(Quadratic(3, 10), 3, settings={"difference_step": 0.125}).go(3)
    assert np.linalg.norm(run.points[1]) == pytest.approx(0.125)
    assert run.points[1] == pytest.approx(-run.points[2])


def test_the_first_stage_has_its_given_length_and_stays_at_the_start():
    run = Run(Quadratic(3, 10), 3, "plain", settings={"updates": 7}).go(17)
    sums = np.array(run.points[1::2]) + run.points[2::2]
    assert (~sums.any(axis=1)).tolist() == [True] * 7 + [False]


@pytest.mark.parametrize("factor", [1e-30, 1e30])
def test_the_scale_of_the_function_does_not_matter(factor):
    f = Quadratic(3, 1e4)
    assert Run(lambda x: factor * f(x), 3).go(1500).best < factor * 1e-10


@pytest.mark.parametrize(
    ("hessian", "line_search"), [("projected", "es"), ("corr", "bracket"), ("store", "exact")]
)
def test_negative_curvature_does_not_break_the_metric(hessian, line_search):
    def well(x):
        return -math.exp(-np.sum((x - [2, -2, 1]) ** 2 * [1, 0.3, 3]) / 2)

    assert Run(well, 3, hessian, line_search).go(3000).best == pytest.approx(-1, abs=1e-9)
    assert Run(rosen, 3, hessian, line_search).go(4000).best < 1e-10


@pytest.mark.parametrize("line_search", LINE_SEARCHES)
@pytest.mark.parametrize("start", [0, 0.5, 0.5 - 1e-15])
def test_a_minimum_on_several_bounds_is_found_exactly(line_search, start):
    f = Quadratic(8, 100, seed=1)
    solution = lsq_linear(f.root, f.root @ f.minimum, (-0.5, 0.5), method="bvls")
    run = Run(f, 8, "store", line_search, box=0.5, start=np.full(8, start)).go(4000)
    assert 1 < np.count_nonzero(solution.active_mask) < 7
    assert run.method.verdict() in MINIMUM
    assert ((np.abs(run.x) == 0.5) == (solution.active_mask != 0)).all()
    assert run.x == pytest.approx(solution.x, abs=1e-4)
    assert np.linalg.eigvalsh(run.method.estimate().metric)[0] > 0


@pytest.mark.parametrize("hessian", HESSIANS)
def test_a_linear_function_ends_in_its_corner(hessian):
    run = Run(lambda x: float(x @ [1, -2, 3]), 3, hessian, box=1.0).go(300)
    assert run.method.verdict() in MINIMUM
    assert run.x.tolist() == [-1, 1, -1]


@pytest.mark.parametrize(
    ("hessian", "line_search"), [("store", "es"), ("corr", "exact"), ("fixed", "bracket")]
)
def test_a_minimum_at_the_edge_of_a_failing_region_is_reached(hessian, line_search):
    def f(x):
        return float(np.sum((x - [2, 0, 0]) ** 2)) if x @ x <= 1 else math.nan

    run = Run(f, 3, hessian, line_search, start=np.array([0, 0.5, 0.5])).go(5000, target=1 + 1e-8)
    assert run.best <= 1 + 1e-8


def test_a_start_deep_in_a_failing_region_is_survived():
    run = Run(lambda x: float(np.sum((x - 9) ** 2)) if x.sum() > 8 else math.nan, 2).go(2000, target=1e-8)
    assert run.best <= 1e-8


@pytest.mark.parametrize("line_search", ["es", "exact"])
def test_one_failure_in_ten_costs_little(line_search):
    f, rng = Quadratic(6, 1e3), np.random.default_rng(1)
    clean = Run(f, 6, "store", line_search).go(4000, target=1e-12)
    flaky = Run(lambda x: math.nan if rng.random() < 0.1 else f(x), 6, "store", line_search).go(4000, 1e-12)
    assert len(flaky.values) < 1.5 * len(clean.values)


@pytest.mark.parametrize(("line_search", "speedup"), [("es", 6), ("exact", 4)])
def test_eight_workers_are_put_to_use(line_search, speedup):
    f = Quadratic(8, 1e3)
    one, eight = (len(Run(f, 8, "store", line_search).go(6000, 1e-10, workers).values) for workers in (1, 8))
    assert one / (eight / 8) > speedup


@pytest.mark.parametrize("n", [1, 3])
def test_points_in_flight_differ(n):
    run = Run(lambda x: float(np.sum((x - 0.3) ** 2)), n).go(20)
    assert len({run.ask().tobytes() for _ in range(50)}) == 50


def test_rounded_points_converge_to_what_their_digits_allow():
    run = Run(Quadratic(4, 100), 4).go(3000, alter=lambda z: np.array([float(f"{v:.6g}") for v in z]))
    assert run.method.verdict() in (*MINIMUM, Verdict.NOISE_FLOOR)  # The rounding can pass for noise.
    assert run.best < 1e-5


@pytest.mark.parametrize("rounded", [lambda y: float(f"{y:.6g}"), lambda y: float(np.float32(y))])
def test_rounded_values_end_at_their_floor_and_still_teach_the_metric(rounded):
    f = Quadratic(4, 1e3)
    run = Run(lambda x: rounded(2 + f(x)), 4).go(3000)
    assert run.method.verdict() is Verdict.NOISE_FLOOR
    assert run.best - 2 < 3e-4


def test_a_foreign_point_becomes_the_start_unless_it_is_outside_the_bounds():
    f = Quadratic(3, 10)
    run = Run(lambda x: f(x - 50), 3, box=100.0)
    run.method.observe(None, Observation.plain(f.minimum + 50.1, f(f.minimum + 0.1)))
    run.method.observe(None, Observation.plain(np.full(3, 200.0), -1.0))
    run.method.observe(None, Observation.plain(np.ones(3), math.nan))
    assert np.abs(np.array(run.go(20).points[1:]) - f.minimum - 50).max() < 3


def kinked(x):
    return float(30 * abs(x[0] - x[1]) + 30 * abs(x[1] + x[2]) + np.sum((x - [1, 1, -1]) ** 2))


@pytest.mark.parametrize(
    ("f", "hessian"),
    [(kinked, "store"), (kinked, "fixed"), (lambda x: 7.0, "store"), (Quadratic(3, 1e14), "fixed")],
)
def test_a_crawl_a_kink_or_a_plateau_is_not_called_a_minimum(f, hessian):
    run = Run(f, 3, hessian, start=np.array([0.1, 0.2, 0.3])).go(2500)
    assert run.best > 1e-4
    assert run.method.verdict() in (None, Verdict.STALLED)


@pytest.mark.parametrize("hessian", ["store", "corr", "fixed"])
@pytest.mark.parametrize("offset", [0, -1])
@pytest.mark.parametrize("lower", [0, -3])
def test_steps_that_are_short_only_beside_a_huge_box_are_no_convergence(hessian, offset, lower):
    def f(z):
        return float(rosen(3e11 * z)) + offset

    result = minimize(f, [0, 0], 1, bounds=[(lower, 3)] * 2, method=hessian, max_evals=1900, seed=0)
    assert result.fun < f(np.zeros(2))
    assert not result.success or result.fun - offset < 1e-2


@pytest.mark.parametrize("start", [0, 2, 2 + 1e-12])
def test_a_start_at_the_minimum_is_confirmed(start):
    minimum = round(start)
    run = Run(lambda x: float(np.sum((x - minimum) ** 2)), 2, start=np.full(2, float(start))).go(1500)
    assert run.method.verdict() not in (None, Verdict.STALLED)


@pytest.mark.parametrize("hessian", ["store", "fixed"])
@pytest.mark.parametrize(("noise", "asked_on"), [(0, 0), (0, 300), (0.01, 0)])
@pytest.mark.parametrize("proposed", [True, False])
def test_a_far_better_point_after_the_end_reopens_the_search(hessian, noise, asked_on, proposed):
    rng = np.random.default_rng(1)
    run = Run(lambda x: float(x @ x) + noise * rng.standard_normal(), 2, hessian, start=np.ones(2)).go(1)
    run.ask()
    id, z = run.pending.pop()
    if not proposed:
        run.method.abandon(id)
    assert run.go(2000).method.verdict() is not None
    run.go(asked_on, target=-math.inf)

    run.f = lambda x: float(np.sum((x - z - [0.6, 0.8]) ** 2)) - 100 + noise * rng.standard_normal()
    run.method.observe(id if proposed else None, Observation.plain(z, run.f(z)))
    assert run.method.verdict() is None
    assert run.go(2000).best < -99.9


@pytest.mark.parametrize("seed", range(6))
def test_a_variable_whose_effect_noise_hides_is_followed_all_the_same(seed):
    def f(z):
        return (3e-4 * z[0] - 3) ** 2 + (0.3 * z[1] - 4) ** 2

    result = minimize(noisy(f, 0.01, seed), [3, 3], 1, bounds=[(0, 3e4)] * 2, method="corr", seed=seed)
    assert f(result.x) < 1


@pytest.mark.parametrize("minimum", [[-2, 1], [-2, -2]])
def test_a_minimum_on_bounds_is_confirmed_under_noise(minimum):
    runs = [
        Run(noisy(lambda x: np.sum((x - minimum) ** 2), 1e-3, seed), 2, start=np.ones(2), lower=0).go(1500)
        for seed in range(12)
    ]
    # In the corner about one run in four stalls instead.
    assert sum(run.method.verdict() is Verdict.NOISE_FLOOR for run in runs) >= 5
    for run in runs:
        assert run.x == pytest.approx(np.maximum(minimum, 0), abs=0.1)


def test_a_ridge_is_not_taken_for_noise():
    def ridge(x):
        return 100 * abs(x[1] - x[0] ** 2) + abs(1 - x[0])

    assert minimize(ridge, [-1.2, 1], method="corr", seed=3, max_evals=2000).status.name != "NOISE_FLOOR"


def test_a_run_ends_on_the_lowest_terrace_of_a_rounded_function():
    run = Run(lambda x: round(float(rosen(x / 2)), 4), 2).go(4000)
    assert run.method.verdict() is Verdict.STALLED
    assert run.best == 0


def test_noise_ends_the_run_near_its_level():
    f, rng = Quadratic(3, 10), np.random.default_rng(1)
    run = Run(lambda x: f(x) + 1e-4 * rng.standard_normal(), 3).go(4000)
    assert run.method.verdict() is Verdict.NOISE_FLOOR
    assert f(run.x) < 2e-3


@pytest.mark.parametrize(
    ("tolerance", "verdict"), [("xtol", Verdict.X_TOLERANCE), ("ftol", Verdict.F_TOLERANCE)]
)
def test_a_tolerance_ends_the_run_early_and_the_search_goes_on_afterwards(tolerance, verdict):
    f = Quadratic(4, 100)
    run = Run(f, 4, **{tolerance: 1e-3}).go(3000)
    assert run.method.verdict() is verdict
    assert 1e-12 < run.best < 1e-3
    run.ask()
    assert run.method.verdict() is None
    assert run.go(4000, target=1e-12).best <= 1e-12


@pytest.mark.parametrize("line_search", LINE_SEARCHES)
@pytest.mark.parametrize(
    "f", [lambda x: float(x[0]), lambda x: -float(x @ x), lambda x: 1e308 * math.sin(x[0])]
)
def test_points_stay_finite_whatever_the_values(f, line_search):
    run = Run(f, 2, "store", line_search).go(1200, target=-math.inf)
    assert run.best < -1e6
    assert np.isfinite(run.method.estimate().metric).all()


def is_plain(value):
    if type(value) is dict:
        return all(type(key) is str and is_plain(item) for key, item in value.items())
    if type(value) is list:
        return all(map(is_plain, value))
    return value is None or isinstance(value, np.ndarray | bool | int | float | str)


@pytest.mark.parametrize(("hessian", "line_search"), COMBINATIONS)
def test_a_restored_run_is_the_same_through_disorder_failures_and_bounds(hessian, line_search):
    f = Quadratic(3, 1e3, seed=2)
    runs = [
        Run(lambda x: math.nan if x.sum() < -0.3 else f(x), 3, hessian, line_search, box=0.6)
        for _ in range(2)
    ]
    events = np.random.default_rng(3)
    for step in range(700):
        event, index = events.random(), events.integers(max(len(runs[0].pending), 1))
        for run in runs:
            if not run.pending or (event < 0.5 and len(run.pending) < 6):
                run.ask()
            elif event > 0.95:
                run.method.abandon(run.pending.pop(index)[0])
            else:
                run.tell(index, (lambda z: z.round(7)) if event > 0.9 else np.copy)
        if step % 23 == 0:
            restored = runs[1]
            state = restored.method.state()
            assert is_plain(state)
            restored.method = restored.settings._start(restored.task, restored.rng)
            restored.method.restore(copy.deepcopy(state))
    np.testing.assert_equal(runs[0].points, runs[1].points)
    np.testing.assert_equal(runs[0].method.state(), runs[1].method.state())


def test_a_restored_run_is_the_same_along_a_hidden_constraint():
    def f(x):
        return float(np.sum((x - [2, 0, 0]) ** 2)) if x @ x <= 1 else math.nan

    whole, broken = Run(f, 3).go(600), Run(f, 3).go(400)
    state = broken.method.state()
    assert "edge" in state["metrics"]
    broken.method = broken.settings._start(broken.task, broken.rng)
    broken.method.restore(state)
    np.testing.assert_equal(broken.go(200).points, whole.points)


def test_the_state_does_not_grow():
    run = Run(rosen, 3)
    early, late = (len(pickle.dumps(run.go(budget, target=-1).method.state())) for budget in (300, 3000))
    assert late < 1.5 * early
