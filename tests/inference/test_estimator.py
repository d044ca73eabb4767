import numpy as np
import pytest
from scipy.optimize import rosen, rosen_hess

from vrpopt import estimate_hessian


@pytest.mark.parametrize("n", [1, 2, 7])
def test_an_indefinite_quadratic_is_recovered_for_the_stated_cost(n):
    matrix = np.random.default_rng(n).standard_normal((n, n))
    matrix += matrix.T
    calls = []

    def quadratic(x):
        calls.append(x)
        return x @ matrix @ x / 2 + x.sum()

    assert estimate_hessian(quadratic, np.ones(n), step=1, seed=0) == pytest.approx(matrix, abs=1e-10)
    assert len(calls) == 1 + 2 * (n + 2) ** 2


def test_the_default_step_suits_a_smooth_function():
    x = [-1, 2, 0, 30]
    assert estimate_hessian(rosen, x, seed=0) == pytest.approx(rosen_hess(np.array(x, dtype=float)), abs=0.5)
    assert estimate_hessian(rosen, [1, 1, 1], seed=0) == pytest.approx(rosen_hess(np.ones(3)), abs=1e-4)


def test_steps_for_each_variable_take_care_of_scales():
    scale = np.array([1e-9, 1e9])
    estimate = estimate_hessian(lambda x: rosen(x / scale), scale, step=1e-4 * scale, seed=0)
    assert estimate == pytest.approx(rosen_hess(np.ones(2)) / np.outer(scale, scale), rel=1e-6)


def test_failed_probes_are_replaced_and_the_function_may_overwrite_its_input():
    def flaky(x):
        value = None if x[0] > 0.9 else x @ x
        x[:] = 0
        return value

    assert estimate_hessian(flaky, [0, 1], step=1, seed=0) == pytest.approx(2 * np.eye(2))


@pytest.mark.parametrize(
    ("fun", "x", "options", "message"),
    [
        (rosen, [[1, 2]], {}, "x must be a vector"),
        (rosen, [1, np.nan], {}, "x must be a vector"),
        (rosen, [1, 2], {"step": [1, 2, 3]}, "step must be one number or 2"),
        (rosen, [1, 2], {"step": -1}, "step must be finite, positive"),
        (rosen, [1, 2], {"step": 1e-20}, "large enough to change x"),
        (rosen, [1, 2], {"probes": 0}, "probes must be at least 1"),
        (lambda x: x, [1, 2], {}, "must be one number"),
        (lambda x: np.nan, [1, 2], {}, "finite value at x"),
        (lambda x: np.inf if x[0] > 1 else 0, [1, 2], {}, "failed on 17 of 17 probes"),
    ],
)
def test_bad_input_is_named(fun, x, options, message):
    with pytest.raises(ValueError, match=message):
        estimate_hessian(fun, x, **options)
