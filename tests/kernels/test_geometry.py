import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vrpopt._kernels.geometry import normalize, room


def test_normalize_keeps_the_direction():
    vector = np.array([3.0, 0.0, -4.0])
    normalize(vector)
    assert vector == pytest.approx([0.6, 0, -0.8])


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.integers(1, 9), st.integers(0, 2**32))
def test_both_ends_of_the_room_clip_exactly_onto_a_bound(n, seed):
    rng = np.random.default_rng(seed)
    lower, x, upper = np.sort(rng.standard_normal((3, n)) * 10 ** rng.uniform(-6, 6, n), axis=0)
    u = rng.standard_normal(n)
    ends = np.sort([(lower - x) / u, (upper - x) / u], axis=0)
    low, high = room(x, u, lower, upper)
    assert (low, high) == pytest.approx((ends[0].max(), ends[1].min()), rel=1e-14, abs=0)
    for t in (low, high):
        z = np.clip(x + t * u, lower, upper)
        assert ((z == lower) | (z == upper)).any()


def test_open_sides_and_variables_that_do_not_move_leave_the_room_infinite():
    x, u = np.array([0.0, 1.0]), np.array([1.0, 0.0])
    assert room(x, u, np.array([0.0, 1.0]), np.array([np.inf, 2.0])) == (0, np.inf)
