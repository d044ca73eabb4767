import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vrpopt import Variable
from vrpopt.core.points import key_of
from vrpopt.problem.space import Space
from vrpopt.problem.variable import read_variables


def space_of(x0):
    return Space(*read_variables(x0, None, None))


positive = st.floats(1e-30, 1e30)


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(positive, min_size=3, max_size=3, unique=True).map(sorted), st.booleans(), st.floats(0, 1))
def test_start_and_bounds_come_back_exactly_and_nothing_leaves_them(numbers, log, share):
    lower, start, upper = numbers
    space = space_of([Variable(start, lower, upper, log=log)])
    assert space.z_lower < space.z_upper
    for z, x in [(space.z_lower, lower), (space.z_start, start), (space.z_upper, upper)]:
        # On a log scale, numbers that differ in their last bits have the same z.
        assert space.unscaled(z)[0] in [other for other in numbers if space.scaled(np.array([other])) == z]
        assert space.scaled(np.array([x])) == z
    assert lower <= space.unscaled(space.z_lower + share * (space.z_upper - space.z_lower))[0] <= upper


def test_a_unit_move_is_one_step_in_the_variables_own_units():
    space = space_of([Variable(100, step=7), Variable(100, step=50, log=True), Variable(3, 3, 3)])
    assert space.unscaled(space.z_start + 1) == pytest.approx([107, 150, 3])


def test_an_unbounded_log_variable_stays_finite_and_positive():
    space = space_of([Variable(1, log=True)])
    assert 0 < space.unscaled(np.array([-1e9]))[0] < space.unscaled(np.array([1e9]))[0] < math.inf


def test_minus_zero_is_zero():
    assert key_of(np.array([1.0, -0.0])) == key_of(np.array([1.0, 0.0]))


@pytest.mark.parametrize(
    ("variable", "x", "nearest", "neighbours"),
    [
        (Variable(3, integer=True), -7.4, -7, [-8, -6]),
        (Variable(3, 0, 5, integer=True), 9, 5, [4]),
        (Variable(3, integer=True, log=True), 1e-3, 1, [2]),
        (Variable(1, values=[1, 10, 100]), 4, 1, [10]),
        (Variable(1, values=[1, 10, 100], log=True), 4, 10, [1, 100]),
    ],
)
def test_grids(variable, x, nearest, neighbours):
    space = space_of([variable])
    grid = space.grids[0]
    assert space.unscaled(np.array([grid.scaled(x)])).tolist() == [nearest]
    assert grid.nearest(grid.scaled(x)) == grid.scaled(nearest)
    assert grid.neighbours(grid.scaled(x)) == [grid.scaled(value) for value in neighbours]


def test_named_points_are_dicts_with_ints_for_whole_numbers():
    space = space_of({"n": Variable(3, integer=True), "gauge": Variable(12, values=[10, 12]), "w": 2})
    assert repr(space.present(key_of(space.start))) == "{'n': 3, 'gauge': 12, 'w': 2.0}"
    assert space.read("x", {"w": 2, "n": 3, "gauge": 12}) == ([key_of(space.start)], True)
    with pytest.raises(ValueError, match=r"missing: \['w'\], unknown: \['W'\]"):
        space.read("x", {"W": 2, "n": 3, "gauge": 12})
