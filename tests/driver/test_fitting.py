import multiprocessing.pool
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import scipy.optimize

from vrpopt import CheckpointError, VRPOptimizer, error_bars, least_squares

TIMES = np.linspace(0, 10, 30)
READINGS = 5 * np.exp(-TIMES / 3) + 1 + 0.1 * np.random.default_rng(0).normal(size=30)
READINGS[[4, 20]] += 2
START = [4, 2, 0.5]


def residuals(x, times=TIMES, *, readings=READINGS):
    return x[0] * np.exp(-times / x[1]) + x[2] - readings


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"loss": "soft_l1", "f_scale": 0.2},
        {"loss": "huber", "f_scale": 0.2, "x_scale": [1, 1, 0.1]},
        {"loss": "cauchy", "f_scale": 0.2, "x_scale": "jac"},
        {"bounds": (0, [10, 10, 0.8]), "args": (2 * TIMES,), "kwargs": {"readings": READINGS + 0.1}},
        {"method": "lm", "jac": "3-point", "diff_step": 1e-6, "ftol": 1e-12, "xtol": 1e-12, "gtol": 1e-12},
    ],
)
def test_the_result_is_scipys(options):
    theirs = scipy.optimize.least_squares(residuals, START, **({"ftol": 1e-14} | options))
    ours = least_squares(residuals, START, **options, seed=0)
    assert ours.keys() >= theirs.keys() and ours.success and ours.status > 0
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-8) and ours.optimality < 1e-3
    for key in ("x", "fun", "active_mask"):
        np.testing.assert_allclose(ours[key], theirs[key], atol=1e-4)
    free = ours.active_mask == 0
    np.testing.assert_allclose(ours.jac[:, free], theirs.jac[:, free], atol=1e-3)
    assert error_bars(ours, "squares").reliable


def test_the_gradient_is_that_of_the_robust_cost():
    options = {"loss": "arctan", "f_scale": 0.5}
    ours = least_squares(residuals, START, **options, target=1e9)
    theirs = scipy.optimize.least_squares(residuals, ours.x, **options, max_nfev=1)
    np.testing.assert_allclose(ours.grad, theirs.grad, rtol=1e-3)


def test_a_budget_a_callback_and_a_checkpoint(tmp_path):
    options = {"loss": "huber", "checkpoint": tmp_path / "fit", "seed": 0}
    costs = []

    def watch(intermediate_result):
        costs.append(intermediate_result.cost)
        assert intermediate_result.nit == len(costs)
        if len(costs) == 3:
            raise StopIteration

    assert least_squares(residuals, START, **options, callback=watch).status == -2
    assert costs[-1] == min(costs)
    points = []
    result = least_squares(residuals, START, **options, max_nfev=5, callback=points.append)
    assert (result.status, result.success, result.nfev, len(points)) == (0, False, 5, 2)
    with pytest.raises(CheckpointError, match="combine"):
        least_squares(residuals, START, **options, f_scale=0.1)


def test_workers_can_be_the_map_of_a_pool():
    with ThreadPoolExecutor(3) as pool:
        result = least_squares(lambda x: x[0] ** 2 - 4, 1.0, workers=pool.map, seed=0)
    assert np.abs(result.x) == pytest.approx([2], abs=1e-5) and result.jac.shape == (1, 1)


def test_a_map_with_options_keeps_its_pool_busy():
    both, calls = threading.Barrier(2, timeout=60), iter(range(2))

    def fun(x):
        if next(calls, None) is not None:
            both.wait()
        return x - 1

    with multiprocessing.pool.ThreadPool(2) as pool:
        assert least_squares(fun, [3, 4], workers=partial(pool.map, chunksize=1)).success


@pytest.mark.filterwarnings("error")
def test_a_map_of_unknown_size_is_used_with_a_warning():
    assert least_squares(residuals, START, workers=map, max_nfev=3).nfev == 3
    with pytest.warns(UserWarning, match="one point at a time"), pytest.raises(ZeroDivisionError):
        least_squares(residuals, START, workers=lambda function, points: 1 / 0)


def test_ctrl_c_is_raised_and_the_checkpoint_is_whole(tmp_path):
    points = []

    def fun(x):
        if len(points) == 4:
            signal.raise_signal(signal.SIGINT)
        points.append(x)
        return residuals(x)

    with pytest.raises(KeyboardInterrupt):
        least_squares(fun, START, checkpoint=tmp_path / "fit")
    np.testing.assert_array_equal(VRPOptimizer.load(tmp_path / "fit").history.x, points)
    assert least_squares(residuals, START, checkpoint=tmp_path / "fit", max_nfev=np.inf).success


def test_a_fit_repeats_by_default():
    np.testing.assert_array_equal(*(least_squares(residuals, START, max_nfev=20).history.x for _ in "12"))


@pytest.mark.parametrize("seed", range(5))
def test_xtol_holds_at_the_end_however_far_the_start(seed):
    fit = least_squares(lambda x: x**2 - [0.01, 0.04], [1e4, 1e4], xtol=1e-4, seed=seed)
    assert fit.success and np.abs(fit.x) == pytest.approx([0.1, 0.2], abs=1e-4)


@pytest.mark.parametrize("x_scale", [[1, 1], [1, 2], [1e8, 1]])
@pytest.mark.parametrize("seed", range(3))
def test_the_jacobian_does_not_depend_on_x_scale(x_scale, seed):
    t, readings = np.arange(-2, 3), 1e8 * np.array([0.21, 0.49, 1.02, 0.51, 0.19])
    fit = least_squares(
        lambda x: x[0] / (1 + (t / x[1]) ** 2) - readings, [1.2e8, 1.5], x_scale=x_scale, seed=seed
    )
    (a, b), shape = fit.x, 1 / (1 + (t / fit.x[1]) ** 2)
    exact = np.column_stack([shape, 2 * a * (shape * t) ** 2 / b**3])
    assert np.linalg.norm(fit.jac[:, 0]) == pytest.approx(1.248, abs=1e-3)
    assert np.linalg.norm(fit.jac[:, 1] - exact[:, 1]) < 1e-3 * np.linalg.norm(exact[:, 1])


def test_a_function_that_always_fails_has_no_success():
    result = least_squares(lambda x: None, START)
    assert (result.status, result.success) == (-1, False)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"loss": "l2"}, "loss must be"),
        ({"bounds": [(0, 9)] * 3}, r"\(lower, upper\)"),
        ({"bounds": (5, 9)}, "outside the bounds"),
        ({"x_scale": [1, 0, 1]}, "x_scale"),
        ({"max_nfev": 0}, "max_nfev"),
        ({"method": "newton"}, "method"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        least_squares(residuals, START, **options)
