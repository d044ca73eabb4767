import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from vrpopt import VRPOptimizer, minimize
from vrpopt.core.tolerance import ConstraintTolerance


@pytest.mark.parametrize("unit", [1e-18, 1e-9, 1, 1e12])
@pytest.mark.parametrize("start", [0.01, 1, 10, 100])
@pytest.mark.parametrize("equalities", [(), (0,)])
def test_the_unit_of_a_constraint_does_not_matter(unit, start, equalities):
    def width_and_delay(x):
        return x[0], [10 * unit / x[0] - unit]

    options = {"n_constraints": 1, "equalities": equalities, "bounds": [(1e-3, 1e3)], "seed": 0}
    result = minimize(width_and_delay, [start], **options)
    assert result.success and result.x == pytest.approx([10], rel=1e-4) and result.active == [0]


def test_a_start_far_outside_does_not_loosen_it_until_the_other_side_agrees():
    tolerance = ConstraintTolerance(1, [False], None)
    for value, expected in [
        (0, 0),
        (0.3, 1e-10),
        (-5e-5, 1e-10),
        (-0.002, 1e-9),
        (1e30, 1e-9),
        (-1e30, 1e-7),
    ]:
        tolerance.note([value])
        assert tolerance.each == pytest.approx([expected], rel=1e-12, abs=0)


def test_earlier_points_are_judged_again_when_it_grows():
    optimizer = VRPOptimizer([0.0], n_constraints=1)
    optimizer.tell([1.0], 1.0, constraints=[1e-3])
    optimizer.tell([2.0], 2.0, constraints=[-1.0])
    assert optimizer.result.fun == 2
    optimizer.tell([3.0], 3.0, constraints=[-1e8])
    assert optimizer.result.fun == 1


def test_a_given_tolerance_that_rivals_the_constraint_gets_one_warning():
    with pytest.warns(UserWarning, match="ctol = 1e-06 rivals") as caught:
        minimize(
            lambda x: (x[0], [1e-8 / x[0] - 1e-9]), [1.0], n_constraints=1, ctol=1e-6, max_evals=9, seed=0
        )
    assert len(caught) == 1


def test_a_linear_row_in_tiny_units_is_not_met_by_a_point_that_misses_it():
    optimizer = VRPOptimizer([1e-12, 1e-12], linear_constraints=LinearConstraint([[1, 1]], -np.inf, 3e-12))
    optimizer.tell([[1e-12, 1e-12], [2e-12, 2e-12]], [1.0, 0.0])
    assert optimizer.result.fun == 1


def test_a_limit_that_is_known_sets_the_tolerance_from_the_first_evaluation():
    def first(excess):
        stress = NonlinearConstraint(lambda x: 250e6 + excess, -np.inf, 250e6)
        return minimize(lambda x: 0.0, [1.0], constraints=stress, target=0, max_evals=1)

    assert first(2).success and not first(3).success
