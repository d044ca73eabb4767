import numpy as np
import pytest

from vrpopt._kernels.model_numerics import largest, length, mean_size, row_squares


@pytest.mark.parametrize(
    ("values", "expected"), [([], 0), ([1, -3, 2], 3), ([1, -np.inf], np.inf), ([1, np.nan, 2], np.nan)]
)
def test_largest(values, expected):
    np.testing.assert_equal(largest(np.array(values)), expected)


def test_row_squares_in_any_layout():
    matrix = np.random.default_rng(0).standard_normal((5, 3))
    for view in (matrix, matrix.T, matrix[::2], matrix[:0], matrix[:, :0]):
        assert row_squares(view) == pytest.approx((view**2).sum(axis=1))


@pytest.mark.parametrize("size", [0, 1, 9])
def test_length_and_mean_size_take_any_stride(size):
    vector = np.random.default_rng(size).standard_normal(2 * size)[::2]
    assert length(vector) == pytest.approx(np.linalg.norm(vector))
    assert mean_size(vector) == pytest.approx(abs(vector).mean() if size else 0)
