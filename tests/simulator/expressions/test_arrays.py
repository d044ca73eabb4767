import pickle

import numpy as np
import pytest

from vrpopt.simulator import vectors
from vrpopt.simulator.expressions.parsing import Expression, Scope

VALUES = {"a": 2.0, "t": np.arange(5.0), "v": np.array([3.0, -4, 0, 1, 12]), "short": np.ones(1)}
SCOPE = Scope(["a"], ["t", "v", "short"])


@pytest.fixture(autouse=True)
def several_chunks(monkeypatch):
    monkeypatch.setattr(vectors, "CHUNK_ROWS", 2)


@pytest.mark.parametrize(
    ("source", "value"),
    [
        ("max(v) + min(v)", 8),
        ("sum(a * v + t) + mean(t)", 36),
        ("rms(v)^2", 34),
        ("sum(max(0, v))", 16),
        ("v[0] + v[-1] + (v * t)[1]", 11),
        ("max(abs(v[:-1])) + sum(v[1:][2:])", 17),
        ("sum(v[1:] - v[:-1])", 9),
        ("interp(a + 1.5, t, v)", 6.5),
        ("interp(-1.5, -t, v) + interp(4, t, v)", 10),
    ],
)
def test_arithmetic_on_vectors(source, value):
    assert Expression(source, SCOPE)(VALUES) == pytest.approx(value)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("sum(v + short)", "1 and 5 rows"),
        ("v[5]", "no entry"),
        ("sum(v[2:9])", "does not fit"),
        ("interp(4.001, t, v)", "outside"),
        ("interp(4, v, t)", "turn back in row 2"),
        ("max(sqrt(v))", "invalid"),
        ("min(1 / t)", "divide"),
    ],
)
def test_what_is_undefined_says_why(source, message):
    with pytest.raises((ValueError, ArithmeticError), match=message):
        Expression(source, SCOPE)(VALUES)


@pytest.mark.parametrize("source", ["sum(a)", "a[0]", "v[a]", "v[::2]", "interp(t, t, v)", "sum(v, v)"])
def test_a_misused_vector_is_refused_when_it_is_read(source):
    with pytest.raises(ValueError):
        Expression(source, SCOPE)


def test_definitions_cannot_grow_without_bound():
    definitions = {"d0": Expression("a", SCOPE)}
    with pytest.raises(ValueError, match="operations"):
        for i in range(40):
            definitions[f"d{i + 1}"] = Expression(f"d{i} * d{i}", Scope(definitions=definitions))


def test_the_deepest_expression_reaches_a_worker():
    assert pickle.loads(pickle.dumps(Expression("a" + " + a" * 199, SCOPE)))(VALUES) == 400
