import numpy as np
import pytest

from vrpopt._kernels.model_window import find_row, nearest_first


@pytest.mark.parametrize("count", [0, 1, 2, 7, 64, 301])
def test_sorts_by_distance_and_keeps_the_order_of_ties(count):
    rng = np.random.default_rng(count)
    points, inverse = rng.integers(-2, 3, (count, 3)).astype(float), rng.integers(-2, 3, (3, 3)).astype(float)
    centre = np.array([1.0, 0, -1])
    s = (points - centre) @ inverse.T
    squares = (s**2).sum(axis=1)
    order = np.argsort(squares, kind="stable")
    found = nearest_first(points, centre, inverse)
    np.testing.assert_array_equal(np.column_stack(found), np.column_stack([s[order], squares[order], order]))


def test_find_row():
    points = np.array([[1.0, 2], [3, 4]])
    assert find_row(points, np.array([3.0, 4])) == 1
    assert find_row(points, np.array([1.0, 4])) is None
    assert find_row(points[:0], points[0]) is None
