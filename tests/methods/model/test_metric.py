import numpy as np
import pytest

from vrpopt.methods.model import metric as shaping
from vrpopt.methods.model.metric import Metric


def random_metric(n=4):
    return Metric.with_axes(np.random.default_rng(0).standard_normal((n, n)))


def test_a_bend_is_a_power_of_the_hessian_at_constant_volume():
    metric, curvatures = random_metric(), np.array([-2, 0, 3, 1e9])
    axes, directions = metric.axes, np.linalg.qr(metric.axes)[0].T
    logs = np.log(abs(curvatures) + shaping.FLAT_CURVATURE * 0.5)
    logs = np.clip(logs - logs.mean(), -shaping.LOG_SPREAD, shaping.LOG_SPREAD)
    stretches = np.exp(-0.2 / 2 * (logs - logs.mean()))
    metric.bend(curvatures, directions, 0.5, 0.2)
    assert metric.axes == pytest.approx(axes @ (directions.T * stretches @ directions))
    assert np.linalg.det(metric.axes) == pytest.approx(np.linalg.det(axes))
    assert metric.inverse @ metric.axes == pytest.approx(np.eye(4))


def test_bending_makes_a_quadratic_round():
    metric, hessian = random_metric(), np.diag(np.geomspace(1, 1e6, 4))
    for _ in range(300):
        curvatures, directions = np.linalg.eigh(metric.axes.T @ hessian @ metric.axes)
        metric.bend(curvatures, directions.T, 0.0, 0.1)
    assert curvatures[-1] / curvatures[0] == pytest.approx(1, abs=1e-3)


def test_the_shape_of_a_hessian_has_unit_volume():
    metric = Metric.shaped_like(np.diag([1e3, 16e3]))
    assert metric.axes == pytest.approx(np.diag([2, 0.5]))
    assert metric.reach == pytest.approx(2)


def test_a_stretch_only_lengthens():
    metric, normal = random_metric(), np.array([0, 1.0, 0, 0])
    for reach in (50, 10):
        metric.stretch(normal, reach)
        assert np.linalg.norm(normal @ metric.axes) == pytest.approx(50)
    assert metric.inverse @ metric.axes == pytest.approx(np.eye(4))


def test_narrowing_shortens_one_direction_and_keeps_the_volume():
    metric, before = random_metric(), random_metric()
    along, across = before.axes[:, 0], before.axes[:, 1]
    metric.narrow(3 * along)
    reach_along, reach_across = (1 / np.linalg.norm(metric.inverse @ move) for move in (along, across))
    assert reach_along / reach_across == pytest.approx(shaping.NARROWING)
    assert np.linalg.det(metric.axes) == pytest.approx(np.linalg.det(before.axes))
    assert metric.inverse @ metric.axes == pytest.approx(np.eye(4))


def test_a_move_that_was_rounded_to_nothing_does_not_narrow():
    metric = random_metric()
    metric.narrow(np.zeros(4))
    assert (metric.axes == random_metric().axes).all()


def test_a_breakdown_is_reported_and_changes_nothing():
    metric = random_metric()
    with pytest.raises(np.linalg.LinAlgError):
        metric.bend(np.array([1, np.nan, 1, 1]), np.eye(4), 1.0, 0.1)
    assert (metric.axes == random_metric().axes).all()
    with pytest.raises(np.linalg.LinAlgError):
        Metric.with_axes(np.ones((2, 2)))
