"""The kernels of the search for a front, against NumPy."""

import numpy as np
import pytest

from vrpopt._kernels.model_front import added_volumes, far_apart, longest_reaches, undominated


@pytest.mark.parametrize("m", [2, 3, 6])
def test_undominated(m):
    values = np.random.default_rng(m).integers(6, size=(80, m)).astype(float)
    no_worse = (values[:, None] >= values).all(axis=2)
    beaten = no_worse & (~no_worse.T | np.tri(80, k=-1, dtype=bool))
    np.testing.assert_array_equal(undominated(values), ~beaten.any(axis=1))
    assert undominated(values[:0]).shape == (0,)


@pytest.mark.parametrize(("m", "draws"), [(2, 1), (4, 3)])
def test_volumes_along_rays(m, draws):
    rng = np.random.default_rng(0)
    inverse, front, rooms = 1 / rng.random((m, 24)), rng.random((9, m)), rng.uniform(-0.1, 1, (60, draws, m))
    covered = longest_reaches(front, inverse)
    np.testing.assert_allclose(covered, (front[:, :, None] * inverse).min(axis=1).max(axis=0))
    reaches = (rooms.repeat(24 // draws, axis=1) * inverse.T).min(axis=2)
    added = (np.maximum(reaches, covered) ** m - covered**m).mean(axis=1)
    assert 0 < (added > 0).sum() < len(added)
    expected = np.where(added > 0, added, (reaches - covered).max(axis=1))
    np.testing.assert_allclose(added_volumes(rooms, inverse, covered), expected)
    with pytest.raises(ValueError, match="cannot be divided"):
        added_volumes(np.ones((1, 5, m)), inverse, covered)


def test_far_apart():
    rng = np.random.default_rng(0)
    points, weights = rng.random((30, 3)), rng.uniform(1, 3, 30)
    rows = [weights.argmax()]
    while len(rows) < 12:
        rows.append((weights * ((points[:, None] - points[rows]) ** 2).sum(axis=2).min(axis=1)).argmax())
    assert far_apart(points, weights, 12).tolist() == rows
