import math

import pytest

from vrpopt.simulator.errors import EvaluationFailed
from vrpopt.simulator.expressions.parsing import Expression, Scope
from vrpopt.simulator.study.goal import Goal, parse_constraints

VALUES = {"a": 2.0, "B": 1e7, "lambda": 3, "µ": 0.5, "v(out) > 0": 4.0}


@pytest.mark.parametrize(
    ("source", "value"),
    [
        ("a + (log(B / 1e4))**2", 2 + math.log(1e3) ** 2),
        ("-a^2 + 1", -3),
        ("b**2", 1e14),
        ("lambda * µ", 1.5),
        ("SQRT(`v(out) > 0`)\n + max(a, 1, 0) * pi", 2 + 2 * math.pi),
    ],
)
def test_arithmetic(source, value):
    assert Expression(source, Scope(VALUES))(VALUES) == value


@pytest.mark.parametrize(
    "source",
    [
        *("open('x')", "a.real", "[a]", "'a' * 9", "a if a else B", "a < B", "a +", "2 a", "a(2)", "1j"),
        *("sqrt(a, a)", "max(a)", "a # + B", "1,5 * a", "(a)(2)", "lamda"),
        pytest.param("(" * 300 + "a" + ")" * 300, id="brackets"),
        pytest.param("-" * 5000 + "a", id="signs"),
        pytest.param("a+" * 6000 + "a", id="long"),
    ],
)
def test_anything_else_is_refused_when_it_is_read(source):
    with pytest.raises(ValueError):
        Expression(source, Scope(VALUES))


@pytest.mark.parametrize("source", ["log(-a)", "a / 0", "9**9**9", "(-a)**0.5", "1e308 * B"])
def test_an_undefined_objective_is_a_failed_evaluation(source):
    with pytest.raises(EvaluationFailed) as failure:
        Goal(Expression(source, Scope(VALUES)), False, (), ())(VALUES)
    assert failure.value.cause == "objective undefined"


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("a >= 0.5", [(-1.5, False)]),
        ("a ≤ 0.5", [(1.5, False)]),
        ("a == 2 * lambda", [(-4, True)]),
        ("1 < `v(out) > 0` <= a", [(-3, False), (2, False)]),
    ],
)
def test_a_constraint_is_at_most_zero_where_it_is_met(source, expected):
    assert [(c.excess(VALUES), c.equality) for c in parse_constraints("c", source, Scope(VALUES))] == expected


@pytest.mark.parametrize("source", ["a", "a != 2", "a => 2", "a <="])
def test_a_constraint_needs_a_comparison(source):
    with pytest.raises(ValueError, match="<=, >= or =="):
        parse_constraints("c", source, Scope(VALUES))


@pytest.mark.parametrize(
    ("source", "row"),
    [
        ("2 * (a - 1) >= -B / 4 + 2**3", ({"a": -2, "B": -0.25}, -10)),
        ("a * B <= 1", None),
        ("1 / a <= 1", None),
        ("a + µ <= 1", None),
    ],
)
def test_linear_constraints_on_variables_are_recognized(source, row):
    assert parse_constraints("c", source, Scope(VALUES))[0].as_row(["a", "B"]) == row
