from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize

from vrpopt import CheckpointError, error_bars, least_squares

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
    if "loss" not in options:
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
