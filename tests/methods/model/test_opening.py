import numpy as np

from vrpopt.methods.model.opening import downhill_move
from vrpopt.methods.model.subproblem.step import Limits


def test_points_that_show_no_gradient_give_no_downhill_move():
    limits = Limits(np.eye(2), np.full(2, -np.inf), np.full(2, np.inf))
    steps = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
    assert downhill_move(steps, np.array([0.0, 0.0, 1.0]), limits).tolist() == [0, -3]
    steps[2] = 0
    assert downhill_move(steps, np.array([0.0, 0.0, 1.0]), limits) is None
