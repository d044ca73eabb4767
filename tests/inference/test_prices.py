import pickle

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from vrpopt import Variable, VRPOptimizer, minimize
from vrpopt.inference.prices import Prices


def can(x):
    """The metal in a can of a litre. The price of its volume is two thirds of area over volume."""
    r, h = x["r"], x["h"]
    return 2 * np.pi * r * (r + h), [1000 - np.pi * r * r * h, h - 30]


CAN = {"r": Variable(3, 1, 20, log=True), "h": Variable(8, 1, 40)}


def test_a_price_is_what_easing_the_constraint_gains():
    result = minimize(can, CAN, n_constraints=2, seed=0)
    assert result.multipliers == pytest.approx([2 / 3 * result.fun / 1000, 0], rel=1e-3)
    assert [each.name for each in result.prices][1:3] == ["constraint 1", "lower bound of r"]
    assert all(each.reliable for each in result.prices)
    assert result.prices[1].slack == pytest.approx(30 - result.x["h"])
    assert "0.369" in repr(result.prices)
    assert pickle.loads(pickle.dumps(result)).multipliers == pytest.approx(result.multipliers)


def test_slopes_are_in_the_users_units_also_on_a_log_scale():
    result = minimize(can, CAN, n_constraints=2, seed=0)
    r, h, table = result.x["r"], result.x["h"], result.sensitivities
    exact = np.array([[4 * r + 2 * h, 2 * r], [-2 * r * h, -r * r], [0, 1 / np.pi]]) * np.pi
    assert table.outputs == ["objective", "constraint 0", "constraint 1"]
    assert table.slopes == pytest.approx(exact, rel=1e-3) and table.reliable.all()


@pytest.mark.parametrize("sign", [1, -1])
def test_bounds_and_rows_gain_the_same_whether_minimized_or_maximized(sign):
    result = minimize(
        lambda x: sign * ((x[0] - 3) ** 2 + (x[1] - 3) ** 2 + (x[2] + 2) ** 2),
        [0, 0, 1],
        bounds=[(None, None), (-5, 5), (0, None)],
        constraints=LinearConstraint([[2, 2, 0]], -10, 4),
        maximize=sign < 0,
        seed=0,
    )
    assert {each.name: each.price for each in result.prices} == pytest.approx(
        {"linear row 0": 2, "upper bound of x[1]": 0, "lower bound of x[2]": 4}, rel=1e-2
    )


def test_an_equality_has_a_sign_and_a_linear_one_no_price():
    evaluated = minimize(lambda x: (x @ x, [x.sum() - 2]), [2, 1], n_constraints=1, equalities=[0], seed=0)
    assert evaluated.multipliers == pytest.approx([-2], rel=1e-2)
    row = LinearConstraint([[1, 1, 1]], 2, 2)
    linear = minimize(
        lambda x: x @ x, [0, 0, 2], bounds=[(None, None)] * 2 + [(1, 3)], constraints=row, seed=0
    )
    unknown, bound = linear.prices
    assert np.isnan(unknown.price) and not unknown.reliable and "linear equality" in linear.prices.message
    assert bound.price == pytest.approx(1, rel=1e-2) and bound.reliable
    assert np.isnan(linear.sensitivities.slopes).all()


def test_two_limits_that_do_the_same_job_are_not_trusted():
    result = minimize(lambda x: (x @ x, [1 - x[0], 2 - 2 * x[0]]), [3, 1], n_constraints=2, seed=0)
    assert result.success and not any(each.reliable for each in result.prices)
    assert result.multipliers @ [1, 2] == pytest.approx(2, rel=1e-2)


def test_the_kinks_of_a_known_formula_are_balanced_too():
    def outputs(x):
        return [x[0] + x[1] ** 2, 3 * x[1] - x[0] + x[1] ** 2], [1 - x[1]]

    result = minimize(outputs, [4, 3], combine="max", n_constraints=1, seed=0)
    assert result.multipliers == pytest.approx([3.5], rel=1e-2) and result.prices[0].reliable
    assert result.sensitivities.slopes[2] == pytest.approx([1, 2], rel=1e-2)
    assert not result.sensitivities.reliable[0].any()  # The objective has no slope at its kink.


def test_a_stepped_variable_is_held():
    x0 = {"count": Variable(1, 1, 5, integer=True), "size": 3.0}
    result = minimize(
        lambda x: ((x["count"] - 3.2) ** 2 + x["count"] * x["size"] / 10, [1 - x["size"]]),
        x0,
        n_constraints=1,
        seed=0,
    )
    assert result.x["count"] == 3 and [each.price for each in result.prices] == pytest.approx([0.3], rel=1e-2)
    assert np.isnan(result.sensitivities.slopes[:, 0]).all()


@pytest.mark.parametrize("seed", range(3))
def test_rounded_values_are_no_plateau(seed):
    def printed(x):
        area, limits = can(x)
        return float(f"{area:.5g}"), [1000 - float(f"{1000 - limits[0]:.5g}")]

    price = minimize(printed, CAN, n_constraints=1, seed=seed).prices[0]
    assert abs(price.price - 0.36906) <= price.error < 0.2


def test_a_limit_that_a_search_stopped_short_of_is_not_called_free():
    optimizer = VRPOptimizer([1.0, 1.0], step=1, n_constraints=1)
    for x in [[1.1, 0], *np.random.default_rng(0).uniform([1.1, -1], [2, 1], (20, 2))]:
        optimizer.tell(x, 3 * x[0] + x[1] ** 2, [1 - x[0]])
    (price,) = Prices(optimizer.history, is_optimum=True)
    assert price.price == pytest.approx(3, rel=0.01) and not price.reliable


def test_a_run_that_has_not_converged_trusts_no_price():
    result = minimize(can, CAN, n_constraints=2, max_evals=14, seed=0)
    assert not any(each.reliable for each in result.prices)


def test_where_there_is_nothing_to_go_by_it_says_why():
    optimizer = VRPOptimizer([1, 2], n_constraints=1)
    assert not optimizer.result.prices and "No evaluation" in repr(optimizer.result.sensitivities)
    optimizer.tell([1, 2], 3, [1])
    assert "meets the constraints" in optimizer.result.prices.message
    optimizer.tell([1, 3], 3, [-1])
    assert "too few" in optimizer.result.prices.message and np.isnan(optimizer.result.multipliers).all()
