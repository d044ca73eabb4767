import numpy as np
import pytest

from vrpopt.methods.model.subproblem.plane import Plane


@pytest.mark.parametrize("seed", range(3))
def test_the_plane_separates_and_is_close_to_the_true_edge(seed):
    points, normal = np.random.default_rng(seed).normal(size=(200, 3)), np.array([0.6, 0, -0.8])
    fails = points @ normal > 0.3
    plane = Plane.between(points, fails)
    assert ((plane.room(points) < 0) == fails).all()
    assert plane.outward @ normal > 0.995 and plane.distance == pytest.approx(0.3, abs=0.05)
    assert plane.retreat(normal) @ plane.outward == pytest.approx(plane.distance)


def test_a_success_beyond_the_failures_refutes_it():
    steps, failed = np.array([[1, 0.5], [1, -0.5], [0, 0.5], [0, -0.5], [5, 0.0]]), np.arange(5) < 2
    assert Plane.between(steps[:4], failed[:4]).outward == pytest.approx([1, 0], abs=0.05)
    assert Plane.between(steps, failed) is None


def test_one_failure_is_no_edge():
    assert Plane.between(np.array([[1, 0], [0, 1], [0, -1.0]]), np.arange(3) < 1) is None
