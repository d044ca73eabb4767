import itertools
import pickle

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from tests.support import advance, all_distinct
from vrpopt import Variable, VRPOptimizer, minimize


def whole(start, lower=-20, upper=20):
    return Variable(start, lower, upper, integer=True)


def coupled(x):
    return (
        (x[0] - 3.3) ** 2
        + 2 * (x[1] + 1.6) ** 2
        + 10 * (x[2] - 0.1 * x[0] * x[1]) ** 2
        + np.cosh(x[3] - x[2])
    )


def test_continuous_variables_converge_after_the_stepped_ones_settle():
    result = minimize(coupled, [whole(10), whole(10), 0.0, 0.0], seed=0)
    assert result.success and result.x == pytest.approx([3, -2, -0.6, -0.6], abs=1e-6)
    points = result.history.x
    assert all_distinct(points) and (points[:, :2] == points[:, :2].round()).all()
    assert {(2, -2), (4, -2), (3, -1), (3, -3)} <= {tuple(point) for point in points[:, :2]}


def test_it_finds_the_best_grid_point_in_a_narrow_valley_where_rounding_would_not():
    def valley(x):
        return 100 * (x[1] - 0.37 * x[0] - 0.2) ** 2 + 0.02 * (x[0] - 6.2) ** 2

    best = min(itertools.product(range(-20, 21), repeat=2), key=valley)
    result = minimize(valley, [whole(-15), whole(12)], seed=0)
    assert tuple(result.x) == best != (6, 2) and result.nfev < 100


def test_whole_numbers_keep_a_linear_equality():
    total = LinearConstraint(np.ones((1, 4)), 17, 17)
    result = minimize(lambda x: [1, 4, 9, 36] @ (1 / x), [whole(1, 1)] * 4, constraints=total, seed=0)
    assert (result.history.x.sum(axis=1) == 17).all()
    options = (np.array(x) for x in itertools.product(range(1, 15), repeat=4) if sum(x) == 17)
    assert result.fun == pytest.approx(min([1, 4, 9, 36] @ (1 / x) for x in options))


def test_a_constraint_decides_the_stepped_variable():
    # The least wire, turns · radius, with an inductance of turns² · radius >= 50.
    result = minimize(
        lambda x: x[0] * x[1] + 1.5 * x[0],
        [whole(15, 1), Variable(1.0, 0.1, 5)],
        constraints={"type": "ineq", "fun": lambda x: x[0] ** 2 * x[1] - 50},
        seed=0,
    )
    assert result.success and result.x == pytest.approx([6, 50 / 36], abs=1e-5)


def test_an_equality_that_no_whole_numbers_meet_is_refused():
    with pytest.raises(ValueError, match="on the grid"):
        minimize(np.sum, [whole(0, -999, 999)] * 2, constraints=LinearConstraint([[2, 2]], 3, 3))


def test_a_copy_goes_on_identically_in_every_phase():
    optimizer = VRPOptimizer([whole(10), whole(10), 0.0, 0.0], seed=0)
    for _ in range(8):
        copy = pickle.loads(pickle.dumps(optimizer))
        runs = [advance(each, coupled, 13).history.x.tolist() for each in (optimizer, copy)]
        assert runs[0] == runs[1]


@pytest.mark.parametrize("seed", range(4))
def test_a_level_fit_with_vast_noise_stops_no_run(seed):
    rng = np.random.default_rng(seed)

    def fun(x):
        return 1e30 if x[0] + x[1] < 3 else 1e100 * (1 + x @ x) * (1 + 1e-3 * rng.normal())

    result = minimize(fun, [whole(3), 1.0], max_evals=200, seed=seed)
    assert result.fun == 1e30 and all_distinct(result.history.x)
