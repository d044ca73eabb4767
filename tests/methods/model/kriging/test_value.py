import copy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from vrpopt.methods.model.kriging.value import ValueKriging
from vrpopt.methods.model.kriging.window import Window

GRADIENT = np.array([1.0, -2, 0.5])
HESSIAN = np.array([[4.0, 1, 0], [1, 3, -1], [0, -1, 2]])
NEVER = 10**9


def quadratic(s):
    return s @ GRADIENT + np.sum(s @ HESSIAN * s, axis=1) / 2


def window(f, m, seed=0):
    s = np.random.default_rng(seed).standard_normal((m, 3))
    s[0] = 0
    s = s[np.argsort((s**2).sum(axis=1))]
    rows = np.arange(m)
    return Window(s, (s**2).sum(axis=1), rows, np.eye(3), np.full(1, np.inf), s[:0], lambda: (s, rows)), f(s)


def settle(kriging, points, rounds=25):
    steps, values = points
    for _ in range(rounds):
        model = kriging.fit(steps, values, values[0], len(values), True)
    return model


@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
@pytest.mark.parametrize(("next_exact_fit", "tolerance"), [(0, 1e-10), (NEVER, 1e-4)])
def test_recovers_a_quadratic(scale, next_exact_fit, tolerance):
    model = settle(
        ValueKriging(next_exact_fit=next_exact_fit), window(lambda s: scale * (7 + quadratic(s)), 28)
    )
    assert model.unit / scale * model.gradient == pytest.approx(GRADIENT, abs=tolerance)
    assert model.unit / scale * model.hessian == pytest.approx(HESSIAN, abs=tolerance)
    assert not model.noisy
    assert not model.transform.power


@pytest.mark.parametrize("noise", [1e-4, 1e-2])
def test_finds_the_level_of_noise_and_the_error_it_causes(noise):
    rng = np.random.default_rng(1)
    model = settle(ValueKriging(), window(lambda s: quadratic(s) + noise * rng.standard_normal(len(s)), 120))
    assert model.noisy
    assert model.unit * model.noise == pytest.approx(noise, rel=0.3)
    errors = model.unit * np.linalg.norm(model.gradient_error, axis=1)
    assert (abs(model.unit * model.gradient - GRADIENT) < 4 * errors).all()
    assert (errors < noise).all()


def test_does_not_take_higher_degrees_for_noise():
    model = settle(
        ValueKriging(), window(lambda s: quadratic(s) + s[:, 0] ** 3 + (s[:, 1] * s[:, 2]) ** 2, 60)
    )
    assert not model.noisy
    assert model.unit * model.gradient == pytest.approx(GRADIENT, abs=1e-3)


def test_takes_the_logarithm_of_an_exponential():
    model = settle(ValueKriging(), window(lambda s: np.exp(np.sum(s @ HESSIAN * s, axis=1) / 4), 28))
    assert model.transform.power == 1


@pytest.mark.parametrize("m", [5, 28])
def test_equal_values_give_a_flat_model(m):
    model = settle(ValueKriging(), window(lambda s: np.full(len(s), 3.0), m))
    assert not model.gradient.any()
    assert not model.hessian.any()


def test_copies_in_several_threads_agree_to_the_last_bit():
    windows = [window(lambda s: np.cosh(s).sum(axis=1), m, m) for m in (20, 33, 47, 30)]
    kriging = ValueKriging()
    settle(kriging, windows[0], 2)

    def hessian(points):
        return settle(copy.deepcopy(kriging), points).hessian

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_equal(list(pool.map(hessian, windows)), [hessian(points) for points in windows])
