import numpy as np
import pytest

from vrpopt.methods.model.subproblem.hidden_constraint import separating_plane


@pytest.mark.parametrize("seed", range(3))
def test_the_plane_separates_and_is_close_to_the_true_edge(seed):
    points, normal = np.random.default_rng(seed).normal(size=(200, 3)), np.array([0.6, 0, -0.8])
    fails = points @ normal > 0.3
    found, distance = separating_plane(points[~fails], points[fails])
    assert ((points @ found > distance) == fails).all()
    assert found @ normal > 0.995 and distance == pytest.approx(0.3, abs=0.05)


def test_far_points_beyond_a_curved_edge_are_left_out():
    successes = np.array([[0, 0], [0, 0.5], [0, -0.5], [5, 0.0]])
    found, distance = separating_plane(successes, np.array([[1, 0.5], [1, -0.5]]))
    assert found == pytest.approx([1, 0], abs=0.05) and 0 < distance < 1


def test_a_failure_among_successes_is_no_hidden_constraint():
    successes = 0.05 * np.array([[0, 0], [1, 1], [1, -1.0]])
    assert separating_plane(successes, np.array([[0.03, 0]])) is None
    assert separating_plane(successes, np.zeros((0, 2))) is None
