"""The default method as a whole, through the public interface."""

import pickle

import numpy as np
import pytest
from scipy.optimize import rosen

from tests.support import advance, all_distinct, finish
from vrpopt import ModelPursuit, Status, VRPOptimizer, minimize
from vrpopt.core.protocol import Observation, Task, Verdict
from vrpopt.methods.model.archive import Scores
from vrpopt.methods.model.kriging.value import ValueKriging
from vrpopt.methods.model.strategies.confirmation import second_descent
from vrpopt.methods.model.strategies.starts import Starts


def rotated_quadratic(curvatures, seed=0):
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.normal(size=(len(curvatures),) * 2))[0]
    return rotation.T * curvatures @ rotation


def smooth_cone(n, seed):
    """Convex and far from quadratic. Its minimum is 0."""
    rng = np.random.default_rng(seed)
    mixing, centre = rng.normal(size=(n, n)), rng.normal(size=n)
    return lambda x: np.sum(np.hypot(1, mixing @ (x - centre)) - 1) + 0.1 * np.sum((x - centre) ** 2)


def minimize_noisy_sphere(seed):
    """The noise is 0.01, and the minimum is 0, at 1 in every variable."""
    rng = np.random.default_rng(seed)
    return minimize(lambda x: ((x - 1) ** 2).sum() + 0.01 * rng.normal(), np.zeros(3), seed=seed)


def finish_in_batches(optimizer, fun, size):
    while not optimizer.done:
        points = optimizer.ask(size)
        optimizer.tell(points, [fun(x) for x in points])


@pytest.mark.parametrize("curvatures", [np.logspace(0, 7, 10), np.repeat([1, 1e7], 5)])
def test_a_quadratic_costs_little_more_than_its_66_coefficients(curvatures):
    hessian = rotated_quadratic(curvatures)
    result = minimize(lambda x: (x - 1) @ hessian @ (x - 1), np.zeros(10), 1.0, target=1e-8, seed=0)
    assert result.status is Status.TARGET and result.nfev < 110


def test_a_known_hessian_saves_learning_it():
    hessian = rotated_quadratic(np.logspace(0, 4, 10))
    result = minimize(
        lambda x: (x - 1) @ hessian @ (x - 1), np.zeros(10), 1.0, hess=hessian, target=1e-8, seed=0
    )
    assert result.status is Status.TARGET and result.nfev < 30


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e100, 0), (1e-100, 0), (1, 1e9)])
def test_the_scale_of_the_values_does_not_matter(scale, offset):
    result = minimize(lambda x: scale * rosen(x) + offset, np.zeros(3), 0.5, seed=0)
    assert result.success and result.nfev < 150 and result.noise is None
    assert result.x == pytest.approx(1, abs=2e-3 if offset else 1e-4)


@pytest.mark.parametrize("step", [1e-3, 1e3])
def test_a_step_that_is_wrong_by_1000_costs_at_most_three_times(step):
    def evaluations(step):
        results = [minimize(rosen, [-1.2, 1, 1], 0.3 * step, target=1e-8, seed=seed) for seed in range(3)]
        assert all(result.status is Status.TARGET for result in results)
        return sum(result.nfev for result in results)

    assert evaluations(step) <= 3 * evaluations(1)


@pytest.mark.parametrize("offset", [0, 1e9])
def test_a_step_far_too_large_is_not_mistaken_for_noise(offset):
    result = minimize(lambda x: rosen(x) + offset, np.zeros(6), 300.0, seed=0)
    assert result.success and rosen(result.x) < 1e-5


@pytest.mark.parametrize("fun", [rosen, lambda x: 1 + rosen(x), lambda x: np.cosh(x - 1).sum()])
def test_it_stops_soon_after_its_last_gain(fun):
    least, ratios = fun(np.ones(4)), []
    for seed in range(9):
        result = minimize(fun, np.zeros(4), 0.5, seed=seed)
        left = (np.minimum.accumulate(result.history.fun) - least) / (result.history.fun[0] - least)
        assert result.success and left[-1] < 1e-9
        ratios.append(result.nfev / (1 + np.argmax(left <= max(left[-1], 1e-10))))
    assert np.median(ratios) < 1.35


def test_under_noise_it_reports_the_level_and_a_fitted_best_point():
    noises, errors, values = [], [], []
    for seed in range(30):
        result = minimize_noisy_sphere(seed)
        assert result.status is Status.NOISE_FLOOR
        noises.append(result.noise)
        errors.append([((x - 1) ** 2).sum() for x in (result.x_fit, result.x)])
        values.append([abs(result.fun_fit), abs(result.fun)])
    assert np.mean(noises) == pytest.approx(0.01, rel=0.2) and min(noises) > 0.003
    for fitted, lowest in np.mean([errors, values], axis=1):
        assert fitted < lowest


@pytest.mark.parametrize("seed", [78, 83, 211, 264, 445, 452])
def test_a_lucky_check_on_a_tiny_scale_does_not_hide_the_noise(seed):
    result = minimize_noisy_sphere(seed)
    assert result.status is Status.NOISE_FLOOR and result.noise == pytest.approx(0.01, rel=0.6)


def test_six_digits_are_enough_to_converge():
    result = minimize(lambda x: float(f"{1 + rosen(x):.5e}"), np.zeros(3), 0.5, seed=0)
    assert result.success and result.fun <= 1.00001


@pytest.mark.parametrize("beyond", [np.nan, 1e10, 1e300])
def test_it_slides_along_the_edge_of_failures_or_penalties(beyond):
    normal, weights = np.array([0.6, -0.48, 0.64]), np.array([1, 2, 3])

    def fun(x):
        return weights @ x**2 if normal @ x >= 1 else beyond

    result = minimize(fun, 3 * normal + 0.2, 1.0, target=1 / (normal**2 @ (1 / weights)) + 1e-6, seed=0)
    assert result.status is Status.TARGET and result.nfev < 300


@pytest.mark.parametrize("seed", range(5))
def test_it_does_not_stop_on_a_bound_that_it_could_leave(seed):
    def helix(x):
        turn = np.arctan2(x[1], x[0]) / (2 * np.pi)
        return (
            100 * (x[2] - 10 * (turn + (turn < -0.25))) ** 2 + 100 * (np.hypot(*x[:2]) - 1) ** 2 + x[2] ** 2
        )

    result = minimize(helix, [-1, 0, 0], 0.3, bounds=[(-1.6, 1.6), (0, 0.6), (-0.6, 0.6)], seed=seed)
    assert result.success and result.fun < 1e-10 * helix(np.array([-1, 0, 0]))


def test_it_follows_kinks():
    result = minimize(lambda x: abs(x - [1, 2, 3]).max(), np.zeros(3), 1.0, target=1e-5, seed=0)
    assert result.status is Status.TARGET


def test_a_sloping_ridge_is_not_mistaken_for_a_noise_floor():
    root = np.linalg.cholesky(rotated_quadratic(np.logspace(0, 1, 5))).T

    def ridge(x):
        s = root @ (x - 1)
        return s[0] ** 2 + 100 * np.linalg.norm(s[1:])

    results = [minimize(ridge, np.zeros(5), 1.0, max_evals=5000, seed=seed) for seed in range(7)]
    assert all(result.fun < 1e-3 for result in results if result.success)
    assert all(result.status is not Status.MAX_EVALS for result in results)
    # The median, since now and then the region still collapses onto the ridge.
    assert np.median([result.fun for result in results]) < 1e-3


def test_hundreds_of_workers_on_two_variables_take_few_rounds():
    optimizer = VRPOptimizer([-1, -1], target=1e-8, max_evals=25 * 400, seed=0)
    while not optimizer.done:
        points = optimizer.ask(400)
        optimizer.tell(points, rosen(points.T))
    assert optimizer.result.status is Status.TARGET


def test_it_widens_to_leave_a_plateau():
    result = minimize(lambda x: min(((x - 3) ** 2).sum(), 12), np.zeros(2), 0.1, seed=0)
    assert result.success and result.x == pytest.approx(3, abs=1e-4)


def test_asked_for_more_it_finds_a_lower_minimum_and_keeps_the_best():
    def two_wells(x):
        return (x[0] ** 2 - 1) ** 2 + 0.3 * x[0] + x[1] ** 2

    optimizer = VRPOptimizer([1.0, 0.2], 0.3, seed=0)
    while not optimizer.done:
        advance(optimizer, two_wells, 1)
    assert optimizer.result.x[0] > 0.9
    result = advance(optimizer, two_wells, 300).result
    assert result.x[0] < -1 and result.fun == min(result.history.fun)
    assert all_distinct(result.history.x)


def test_a_breakdown_of_the_fit_does_not_reach_the_caller(monkeypatch):
    fit, broken = ValueKriging.fit, []

    def fragile(self, window, output, level, count, learn):
        if count % 20 == 0:
            broken.append(count)
            raise np.linalg.LinAlgError
        return fit(self, window, output, level, count, learn)

    monkeypatch.setattr(ValueKriging, "fit", fragile)
    result = minimize(rosen, np.zeros(3), 0.5, target=1e-10, seed=0)
    assert broken and result.status is Status.TARGET


def test_a_descent_that_can_no_longer_fit_ends(monkeypatch):
    def broken(*_):
        raise np.linalg.LinAlgError

    unbounded = np.full(2, np.inf)
    method = ModelPursuit()._start(Task(np.zeros(2), -unbounded, unbounded), np.random.default_rng(0))
    descent = method._descent
    for id in range(200):
        if id == 20:
            monkeypatch.setattr(ValueKriging, "fit", broken)
        z = method.propose(id)
        method.observe(id, Observation.plain(z, rosen(z) if id < 20 else 1e3))
    assert descent.ending().verdict is Verdict.STALLED and method._descent is not descent


def test_eight_workers_take_few_more_evaluations_than_one():
    optimizer = VRPOptimizer(np.zeros(8), 0.5, target=1e-6, seed=0)
    finish_in_batches(optimizer, rosen, 8)
    assert optimizer.result.status is Status.TARGET
    assert optimizer.result.nfev < 2 * minimize(rosen, np.zeros(8), 0.5, target=1e-6, seed=0).nfev


def test_a_batch_far_larger_than_the_window_does_not_end_the_run_early():
    rng, optimizer = np.random.default_rng(0), VRPOptimizer([-1.0, -1.0], 0.3, target=1e-10, seed=0)
    while not optimizer.done:
        for x in rng.permutation(optimizer.ask(64)):
            optimizer.tell(x, rosen(x))
    assert optimizer.result.status is Status.TARGET


@pytest.mark.parametrize("seed", [3, 14, 21])
def test_a_batch_on_one_variable_is_spread_out_and_converges(seed):
    fun, optimizer = smooth_cone(1, seed), VRPOptimizer([0.3], 0.7, seed=seed)
    finish_in_batches(optimizer, fun, 8)
    assert np.diff(np.sort(optimizer.history.x[:8, 0])).min() > 1e-3
    assert optimizer.result.success and optimizer.result.fun < 1e-8


@pytest.mark.parametrize("difference", [1e-8, 1e-13])
@pytest.mark.parametrize(("n", "seed"), [(1, 7), (2, 1), (2, 9), (3, 2), (5, 3)])
def test_finite_differences_told_in_advance_bring_no_false_convergence(n, seed, difference):
    fun, start = smooth_cone(n, seed), np.ones(n)
    optimizer = VRPOptimizer(start, 0.5, seed=seed)
    for x in [start, *(start + difference * np.eye(n))]:
        optimizer.tell(x, fun(x))
    result = finish(optimizer, fun)
    assert result.success and result.fun < 1e-8


def test_a_copy_goes_on_identically_through_checks_and_restarts():
    def rounded(x):
        return round(rosen(x), 4)

    optimizer = VRPOptimizer([0.0, 0.0], 0.5, bounds=[(-2, 0.8), (-2, 2)], seed=0)
    for _ in range(8):
        copy = pickle.loads(pickle.dumps(optimizer))
        runs = [advance(each, rounded, 25).history.x.tolist() for each in (optimizer, copy)]
        assert runs[0] == runs[1]


def test_the_smallest_window_still_asks_distinct_points():
    result = minimize(rosen, np.zeros(3), method=ModelPursuit(window=1), max_evals=60, seed=0)
    assert all_distinct(result.history.x) and result.fun < rosen(np.zeros(3))


@pytest.mark.parametrize(("window", "error"), [(0, ValueError), (2.5, TypeError), (True, TypeError)])
def test_a_bad_window_is_named(window, error):
    with pytest.raises(error, match="window must be a positive integer"):
        ModelPursuit(window=window)


def test_a_check_can_start_from_a_trust_region_that_has_been_flattened():
    task = Task(np.zeros(2), np.full(2, -np.inf), np.full(2, np.inf))
    starts = Starts.of(Scores(task), np.random.default_rng(0), None)
    descent = starts.first()
    descent.observe(None, starts.scores.add(Observation.plain(task.start, 1.0)))
    descent.metric.axes = np.ones((2, 2))
    assert np.linalg.matrix_rank(second_descent(descent, None).metric.axes) == 2
