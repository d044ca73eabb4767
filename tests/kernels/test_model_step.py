import numpy as np
import pytest
from scipy.optimize import nnls

from vrpopt._kernels.model_step import ball_step, quadratic_change

SLACK = 1.01  # on the radius


def model(n, rng, lowest):
    rotation = np.linalg.qr(rng.standard_normal((n, n)))[0]
    return rng.standard_normal(n), rotation * rng.uniform(lowest, 3, n) @ rotation.T


def unlimited(gradient, hessian, radius):
    return ball_step(gradient, hessian, np.empty((0, len(gradient))), np.empty(0), np.empty(0), radius)


@pytest.mark.parametrize("n", [1, 2, 7, 30])
@pytest.mark.parametrize("lowest", [-3, 0.5])
@pytest.mark.parametrize("radius", [0.01, 1, 100])
def test_finds_the_global_minimum_in_the_ball(n, lowest, radius):
    gradient, hessian = model(n, np.random.default_rng(n), lowest)
    s, directions, curvatures, gradients, damping = unlimited(gradient, hessian, radius)
    assert hessian @ s + damping * s == pytest.approx(-gradient)
    assert damping >= max(0, -curvatures[0])
    assert (0.999 * radius if damping else 0) <= np.linalg.norm(s) <= SLACK * radius
    assert directions.T * curvatures @ directions == pytest.approx(hessian)
    assert gradients == pytest.approx(directions @ gradient)


@pytest.mark.parametrize("seed", range(30))
def test_meets_the_optimality_conditions_between_limits(seed):
    rng = np.random.default_rng(seed)
    n, count = rng.integers(1, 8), rng.integers(1, 12)
    gradient, hessian = model(n, rng, 0.1)
    normals = rng.standard_normal((count, n))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    # A limit that only touched the ball would have no multiplier.
    lower, upper = -rng.choice([0.05, 0.3, np.inf], count), rng.choice([0, 0.1, 0.45], count)
    s, directions, _, _, damping = ball_step(gradient, hessian, normals, lower, upper, 0.5)
    values = normals @ s
    assert (lower - 1e-12 <= values).all()
    assert (values <= upper + 1e-12).all()
    assert np.linalg.norm(s) <= SLACK * 0.5
    outward = np.vstack([np.zeros(n), normals[values > upper - 1e-10], -normals[values < lower + 1e-10]])
    gradient = gradient + hessian @ s + damping * s
    assert nnls(outward.T, -gradient)[1] < 1e-8
    assert directions @ gradient == pytest.approx(0, abs=1e-8)


def test_leaves_a_vertex_alone_if_the_gradient_points_out():
    s, directions, *_ = ball_step(np.ones(3), np.eye(3), np.eye(3), np.zeros(3), np.ones(3), 1.0)
    assert not s.any()
    assert directions.shape == (0, 3)


def test_quadratic_change():
    rng = np.random.default_rng(0)
    (gradient, hessian), s = model(5, rng, -1), rng.standard_normal(5)
    assert quadratic_change(gradient, hessian, s) == pytest.approx(gradient @ s + s @ hessian @ s / 2)


def test_the_hard_case_steps_to_the_boundary():
    s = unlimited(np.array([0, 0.1]), np.diag([-1.0, 1]), 1.0)[0]
    assert [abs(s[0]), s[1]] == pytest.approx([(1 - 0.05**2) ** 0.5, -0.05])
