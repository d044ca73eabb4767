import math

import numpy as np
import pytest
from scipy.optimize import Bounds

from vrpopt import Variable
from vrpopt.problem.variable import read_variables


def read(x0, step=None, bounds=None):
    return read_variables(x0, step, bounds)[1]


@pytest.mark.parametrize(
    ("x0", "steps"),
    [
        ([10, -2, 0], [3, 0.6, 0.3]),
        ([1e-15, 1], [0.3, 0.3]),
        ([1e-12, 1e3], [3e-13, 300]),
        ([1e-15, 2e-15], [3e-16, 6e-16]),
        ([Variable(10, 9.9, 10.2)], [0.1]),
        ([Variable(1e-9, 0, 1)], [0.3]),
        ([Variable(1e-9, 0, 1e-8), 1e9], [3e-10, 3e8]),
        ([Variable(0, 0, 3e-12)], [1e-12]),
        ([Variable(0, 0, 1e10)], [1e6]),
        ([Variable(0, -1e20, 1e20), Variable(1, -1e10, 1e10)], [0.3, 0.3]),
        ([Variable(0, -1e308, 1e308)], [0.3]),
        ([Variable(1e3, 10, 1e6, log=True), Variable(5, log=True)], [1e3, 5]),
        ([Variable(1, 1, 1.331, log=True)], [0.1]),
        ([Variable(1, integer=True), Variable(100, integer=True)], [1, 30]),
        ([Variable(1, values=[1, 10, 100])], [9]),
    ],
)
def test_default_step(x0, steps):
    assert [variable.step for variable in read(x0)] == pytest.approx(steps, abs=0, rel=1e-9)


@pytest.mark.parametrize(
    ("step", "steps"), [(2, [2, 5]), ([2, 3], [2, 5]), ({"a": 4}, [4, 5]), ([None, 1], [0.3, 5])]
)
def test_step_has_several_forms_and_yields_to_a_variable(step, steps):
    assert [variable.step for variable in read({"a": 1, "b": Variable(1, step=5)}, step)] == steps


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, None), (None, 5)],
        np.array([[0, np.inf], [-np.inf, 5]]),
        Bounds([0, -np.inf], [np.inf, 5]),
        {"b": (None, 5), "a": (0, None)},
        zip([0, None], [None, 5], strict=True),
    ],
)
def test_bounds_have_several_forms(bounds):
    assert [(v.lower, v.upper) for v in read({"a": 1, "b": 2}, bounds=bounds)] == [(0, None), (None, 5)]


def test_scalar_bounds_apply_to_all_and_narrow_those_of_a_variable():
    variables = read([Variable(1, -5, 2), 1], bounds=Bounds(0, 3))
    assert [(v.lower, v.upper) for v in variables] == [(0, 2), (0, 3)]


def test_a_stepped_variable_begins_and_ends_on_its_grid():
    whole, listed = read([Variable(0.6, 0.5, 7.9, integer=True), Variable(5, upper=9, values=[10, 2.2, 4.7])])
    assert (whole.start, whole.lower, whole.upper) == (1, 1, 7)
    assert (listed.start, listed.lower, listed.upper, listed.values) == (4.7, 2.2, 4.7, (2.2, 4.7))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x0": []}, "x0 must have at least one"),
        ({"x0": [[1, 2], [3, 4]]}, r"x0 must be one-dimensional.*\(2, 2\)"),
        ({"x0": [1, math.nan]}, r"x0\[1\]: start must be finite"),
        ({"x0": {"a": "1"}}, r"x0\['a'\]: start must be a number"),
        ({"x0": [1j]}, "real numbers"),
        ({"x0": {1: 1.0}}, "names in x0 must be strings"),
        ({"x0": [1, 2], "step": [1, 2, 3]}, "step must be one number or one for each of 2"),
        ({"x0": [1, 2], "step": 0}, "step must be positive"),
        ({"x0": {"a": 1}, "step": {"A": 1}}, r"step names variables that x0 does not: \['A'\]"),
        ({"x0": [1, 2], "bounds": [(0, 3)]}, "bounds must have one .* each of 2"),
        ({"x0": [1, 2], "bounds": (0, 3)}, r"bounds must hold a \(lower, upper\) pair"),
        ({"x0": [1], "bounds": [(3, 0)]}, "lower bound 3.0 is above"),
        ({"x0": [1], "bounds": [(math.nan, 2)]}, "lower bound is NaN"),
        ({"x0": [1, 9], "bounds": [(0, 3)] * 2}, r"x0\[1\]: the start 9.0 is outside the bounds"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read(**arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": 0, "log": True}, "must be positive"),
        ({"values": [0, 1], "log": True}, "must be positive"),
        ({"values": []}, "at least one"),
        ({"values": [0.5], "integer": True}, "not whole numbers"),
        ({"upper": 2, "values": [3, 4]}, "none of the values"),
        ({"lower": 1.2, "upper": 1.8, "integer": True}, "no whole number"),
    ],
)
def test_a_contradictory_variable_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Variable(1.5, **options)
