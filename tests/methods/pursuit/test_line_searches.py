import math

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from vrpopt.methods.pursuit.line import SEARCH, Line
from vrpopt.methods.pursuit.line_searches import AdaptiveStep, Bracket, Parabola
from vrpopt.methods.pursuit.precision import Precision


def search(line_search, f, step=1.0, low=-math.inf, high=math.inf):
    line = Line(SEARCH, np.zeros(1), f(0.0), np.ones(1), step, low, high)
    offsets = line_search.first(line)
    while offsets != [None]:
        for t in offsets:
            assert low <= t <= high
            line.offsets.append(t)
            line.values.append(f(t))
            if line.value - f(t) > line.gain:
                line.gain, line.gain_offset = line.value - f(t), t
        offsets = [line_search.following(line, Precision(np.zeros(1)))]
    return line


def test_the_adaptive_step_is_steady_at_the_papers_success_rate():
    rule = AdaptiveStep()
    up, down = (rule.rescaling(search(rule, lambda t, s=sign: s * t), 5) for sign in (-1, 1))
    assert up > 0
    assert 0.27 * up + 0.73 * down == pytest.approx(0)


@pytest.mark.parametrize(
    ("minimum", "low", "high", "found"),
    [
        (0.3, -9, 9, 0.3),
        (-250, -math.inf, 9, -250),
        (0.7, 0, 9, 0.7),
        (-0.01, -0.3, 1e-3, -0.01),
        (5, -9, 3, 3),
    ],
)
def test_the_parabola_is_exact_with_three_points_wherever_the_bounds_are(minimum, low, high, found):
    line = search(Parabola(), lambda t: (t - minimum) ** 2, low=low, high=high)
    assert len(line.offsets) == 3
    assert line.gain_offset == pytest.approx(found)


def test_the_parabola_goes_on_downhill_where_the_function_is_concave():
    assert search(Parabola(), lambda t: -((t + 1) ** 2)).gain_offset > 1


@pytest.mark.parametrize("accuracy", [0.5, 0.9, 0.99])
@pytest.mark.parametrize("high", [math.inf, 1.5])
@pytest.mark.parametrize("minimum", [0.4, 1.3, -6])
@pytest.mark.parametrize("shape", [np.square, np.cosh, lambda t: t**4, lambda t: np.exp(t) - t, abs])
def test_the_bracket_reaches_its_accuracy_on_convex_functions(shape, minimum, high, accuracy):
    def f(t):
        return float(shape(t - minimum))

    best = minimize_scalar(f, bounds=(-9, min(high, 9)), options={"xatol": 1e-9}).fun
    assert search(Bracket(accuracy), f, high=high).gain >= accuracy * (f(0) - best)


def test_the_bracket_costs_less_at_a_lower_accuracy():
    counts = [len(search(Bracket(mu), lambda t: abs(t - 2.3) ** 1.2).offsets) for mu in (0.3, 0.999)]
    assert counts[0] < counts[1]


def test_the_bracket_closes_in_on_points_that_fail():
    line = search(Bracket(0.9), lambda t: -t if t < 2.5 else math.inf)
    assert 2.3 < line.gain_offset < 2.5
