import numpy as np
import pytest

from vrpopt.methods.model.subproblem.geometry import KNOWN_SHARE, LEAST_CURVATURE, GradientUncertainty
from vrpopt.methods.model.subproblem.step import Step


def step_on_a_face(free):
    rng = np.random.default_rng(0)
    directions = np.linalg.qr(rng.standard_normal((4, 4)))[0][:free].copy()
    return Step(np.zeros(4), directions, np.linspace(-1, 3, free), rng.standard_normal(free), 0.5)


@pytest.mark.parametrize("free", [0, 2, 4])
@pytest.mark.parametrize("reduction", [1e-3, 1e3])
def test_uncertainty_is_the_cost_of_the_error_over_the_gain(free, reduction):
    rng, step = np.random.default_rng(1), step_on_a_face(free)
    error, across = rng.standard_normal((4, 6)), rng.standard_normal((4, 2)) / 100
    worth = 1 / (np.maximum(step.curvatures + 0.5, 0) + LEAST_CURVATURE * np.linalg.norm(step.gradients))
    weights = np.sqrt(worth / max(step.gradients**2 @ worth, reduction))
    root = np.hstack([step.directions.T * weights @ step.directions @ error, across])
    uncertainty = GradientUncertainty.about(step, error, reduction, [across])
    assert uncertainty.size == pytest.approx((root**2).sum())
    assert uncertainty.root == pytest.approx(root / abs(root).max())


def test_without_an_error_any_direction_will_do():
    uncertainty = GradientUncertainty.about(step_on_a_face(4), np.zeros((4, 6)), 1.0, [])
    assert uncertainty.size == 0
    assert (uncertainty.root == np.eye(4)).all()


def test_directions_have_the_cube_of_the_covariance():
    root = np.random.default_rng(0).standard_normal((3, 5))
    expected = root @ root.T @ root @ np.random.default_rng(1).standard_normal(5)
    assert GradientUncertainty(1, root).direction(np.random.default_rng(1)) == pytest.approx(
        expected / np.linalg.norm(expected)
    )


def test_a_pending_geometry_step_sends_the_next_one_elsewhere():
    uncertainty, rng = GradientUncertainty(1, np.diag([1, 0.2])), np.random.default_rng(0)
    assert abs(uncertainty.direction(rng)[0]) > 0.9
    uncertainty.count_as_known(np.array([1.0, 0]))
    assert uncertainty.root == pytest.approx(np.diag([(1 - KNOWN_SHARE) / 0.2, 1]))
    assert abs(uncertainty.direction(rng)[1]) > 0.9
