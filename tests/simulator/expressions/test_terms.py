import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from vrpopt.core.formula import Formula, Term
from vrpopt.simulator.expressions.parsing import Expression, Scope
from vrpopt.simulator.expressions.terms import compile_link, largest_of, split_terms

SCOPE = Scope(["x", "a", "b"], ["v", "w"])
PLACES = {"a": 0, "b": 1, "v": slice(2, 5), "w": slice(5, 8)}
X, Y = np.array([0.7]), np.array([1.3, -0.4, 0.5, -2, 1.1, 3, 0.2, -0.6])
VALUES = {"x": X[0]} | {name: Y[place] for name, place in PLACES.items()}


def split(source, weight=1.0):
    """Each term with its number of pieces, once their sum has been found right."""
    expression = Expression(source, SCOPE)
    terms = split_terms(expression.tree, weight, {"v": 3, "w": 3})
    formula = Formula(tuple(term for term, _ in terms))
    *pieces, largest = compile_link(
        [*(p for _, p in terms), largest_of(expression.tree, weight)], ["x"], PLACES
    )(X, Y)
    assert formula.value(pieces) == pytest.approx(weight * expression(VALUES))
    assert largest.max() == pytest.approx(weight * expression(VALUES))
    return [(term, len(each)) for term, each in zip(formula.terms, pieces, strict=True)], len(largest)


@pytest.mark.parametrize(
    ("source", "terms"),
    [
        ("a + 2 * log(b^2 + 1)^2 + b * b", [(Term.SUM, 1), (Term.SQUARES, 2)]),
        ("mean((v - w)^2) / 3 + rms(v)^2", [(Term.SQUARES, 6)]),
        ("50 * max(0, 40 - a)^2 + sum(min(v, 0)^2)", [(Term.HINGES, 4)]),
        ("0.1 * (abs(a) + sum(abs(v)))", [(Term.ABS, 4)]),
        ("max(abs(v)) + max(a, b, x)", [(Term.MAX, 6), (Term.MAX, 3)]),
        ("-min(v) / 2", [(Term.MAX, 3)]),
        ("sum(max(v, 0))", [(Term.SUM, 3), (Term.ABS, 3)]),
        ("a * max(v) - abs(b) - a^2", [(Term.SUM, 3)]),
    ],
)
def test_kinks_and_squares_are_found(source, terms):
    assert split(source)[0] == terms


@pytest.mark.parametrize(
    ("source", "pieces"),
    [
        ("max(sqrt(v^2 + 3 * w^2)) - 250", 3),
        ("2 - min(a, b)", 2),
        ("abs(a - b) / 2 - x", 2),
        ("max(abs(v) - w)", 6),
        ("max(v) - min(w)", 3),
        ("1 - max(v)", 1),
    ],
)
def test_a_constraint_is_the_largest_of_its_smooth_pieces(source, pieces):
    assert split(source)[1] == pieces


def combined(parts):
    forms = [
        "{} + {}",
        "{} - {}",
        "{} * {}",
        "max({}, {})",
        "min({}, {})",
        "hypot({}, {})",
        "-({})",
        "abs({})",
    ]
    forms += ["({})^2", "-2 * ({})", "({}) / 4", "max(0, {})^2", "max({} + v)", "min({} - w)", "mean({} * v)"]
    return st.builds(lambda form, a, b: f"({form.format(a, b)})", st.sampled_from(forms), parts, parts)


@settings(derandomize=True, max_examples=200, deadline=None)
@given(
    st.recursive(st.sampled_from(["x", "a", "b", "v", "w", "3", "max(v)"]), combined, max_leaves=8),
    st.sampled_from(["{}", "sum({})", "max({})", "min({})", "rms({})^2"]),
    st.sampled_from([1.0, -1.0]),
)
def test_the_terms_always_add_up(inner, outer, weight):
    is_vector = Expression(inner, SCOPE).tree.is_vector
    assume(outer != "{}" or not is_vector)
    split(outer.format(inner) if is_vector else inner, weight)


def test_the_link_gives_nan_where_it_is_undefined():
    pieces = [
        [Expression(source, SCOPE).tree] for source in ("log(b)", "a / (b - b)", "b^0.5", "exp(1e4 * a)")
    ]
    assert np.isnan(compile_link(pieces, ["x"], PLACES)(X, Y)).all()
