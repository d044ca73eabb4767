import copy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from vrpopt.methods.model.fit import Fitter
from vrpopt.methods.model.samples import Window

SLOPE = np.array([1.0, -2, 0.5])
HESSIAN = np.array([[4.0, 1, 0], [1, 3, -1], [0, -1, 2]])
NEVER = 10**9


def quadratic(z):
    return z @ SLOPE + np.sum(z @ HESSIAN * z, axis=1) / 2


def window(f, m, seed=0):
    z = np.random.default_rng(seed).standard_normal((m, 3))
    z[0] = 0
    z = z[np.argsort((z**2).sum(axis=1))]
    outputs = f(z)[:, None]
    return Window(z, (z**2).sum(axis=1), outputs, np.eye(3), z[:0], lambda: (z, outputs))


def settle(fitter, points, rounds=25):
    for _ in range(rounds):
        model = fitter.fit(points, 0, float(points.outputs[0, 0]), len(points.z), True)
    return model


@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
@pytest.mark.parametrize(("next_exact_fit", "tolerance"), [(0, 1e-10), (NEVER, 1e-4)])
def test_recovers_a_quadratic(scale, next_exact_fit, tolerance):
    model = settle(
        Fitter(True, next_exact_fit=next_exact_fit), window(lambda z: scale * (7 + quadratic(z)), 28)
    )
    assert model.unit / scale * model.slope == pytest.approx(SLOPE, abs=tolerance)
    assert model.unit / scale * model.hessian == pytest.approx(HESSIAN, abs=tolerance)
    assert not model.noisy
    assert not model.warp.power


@pytest.mark.parametrize("noise", [1e-4, 1e-2])
def test_finds_the_level_of_noise_and_the_error_it_causes(noise):
    rng = np.random.default_rng(1)
    model = settle(Fitter(False), window(lambda z: quadratic(z) + noise * rng.standard_normal(len(z)), 120))
    assert model.noisy
    assert model.unit * model.noise == pytest.approx(noise, rel=0.3)
    errors = model.unit * np.linalg.norm(model.slope_error, axis=1)
    assert (abs(model.unit * model.slope - SLOPE) < 4 * errors).all()
    assert (errors < noise).all()


def test_does_not_take_higher_degrees_for_noise():
    model = settle(
        Fitter(False), window(lambda z: quadratic(z) + z[:, 0] ** 3 + (z[:, 1] * z[:, 2]) ** 2, 60)
    )
    assert not model.noisy
    assert model.unit * model.slope == pytest.approx(SLOPE, abs=1e-3)


@pytest.mark.parametrize(("may_warp", "power"), [(True, 1), (False, 0)])
def test_takes_the_logarithm_of_an_exponential_where_it_may(may_warp, power):
    model = settle(Fitter(may_warp), window(lambda z: np.exp(np.sum(z @ HESSIAN * z, axis=1) / 4), 28))
    assert model.warp.power == power


@pytest.mark.parametrize("m", [5, 28])
def test_equal_values_give_a_flat_model(m):
    model = settle(Fitter(True), window(lambda z: np.full(len(z), 3.0), m))
    assert not model.slope.any()
    assert not model.hessian.any()


def test_copies_in_several_threads_agree_to_the_last_bit():
    windows = [window(lambda z: np.cosh(z).sum(axis=1), m, m) for m in (20, 33, 47, 30)]
    fitter = Fitter(True)
    settle(fitter, windows[0], 2)

    def hessian(points):
        return settle(copy.deepcopy(fitter), points).hessian

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_equal(list(pool.map(hessian, windows)), [hessian(points) for points in windows])
