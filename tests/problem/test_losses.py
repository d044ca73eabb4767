import numpy as np
import pytest
from scipy.optimize import least_squares

from vrpopt.problem.losses import LOSSES, Loss


@pytest.mark.parametrize("rho", [*LOSSES, lambda z: np.array([np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2])])
def test_the_squares_of_softened_residuals_are_twice_scipys_cost(rho):
    residuals = np.array([-40, -0.7, 0, 1e-9, 0.2, 3])
    softened = Loss(rho, 0.5).soften(residuals)
    cost = least_squares(lambda x: residuals, [0.0], loss=rho, f_scale=0.5).cost
    assert softened @ softened == pytest.approx(2 * cost, rel=1e-12)
    assert (np.sign(softened) == np.sign(residuals)).all() and softened[3] == pytest.approx(1e-9, abs=1e-20)
