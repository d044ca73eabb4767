import numpy as np
import pytest

from vrpopt._kernels.model_kinks import kinked_step


@pytest.mark.parametrize("seed", range(150))
def test_meets_the_optimality_conditions(seed):
    rng = np.random.default_rng(seed)
    n, hinges, limits, radius = rng.integers(1, 12), rng.integers(4), rng.integers(4), rng.choice([0.3, 1, 2])
    starts = np.cumsum([0, *[1] * hinges, *rng.integers(2, 6, rng.integers(1, 15))])
    root = rng.normal(size=(n, rng.integers(n + 1))) * rng.choice([1e-3, 1])
    gradient, hessian = rng.normal(size=n), root @ root.T
    normals = rng.normal(size=(starts[-1] + limits, n))
    normals[hinges : starts[-1]] *= rng.choice([0.01, 1, 100])
    constants = np.r_[rng.normal(size=starts[-1]) * rng.choice([1e-5, 1]), -rng.choice([0, 0.2], limits)]

    s, multipliers, damping = kinked_step(gradient, hessian, normals, constants, starts, hinges, radius)
    rows, scale = normals @ s + constants, max(abs(normals).max(), 1)
    assert gradient + hessian @ s + multipliers @ normals + damping * s == pytest.approx(0, abs=1e-4 * scale)
    assert multipliers[:hinges] == pytest.approx(2 * np.maximum(rows[:hinges], 0), abs=1e-3)
    for group in map(slice, starts[hinges:], starts[hinges + 1 :]):
        assert multipliers[group].sum() == pytest.approx(1)
        assert multipliers[group] @ rows[group] == pytest.approx(rows[group].max(), abs=1e-7 * scale)
    assert (rows[starts[-1] :] < 1e-8).all() and (multipliers >= 0).all()
    assert s @ s < 1.0001 * radius**2 and damping * (radius**2 - s @ s) < 1e-6 * scale


def test_lands_on_a_kink_that_is_very_near():
    normals, constants = np.array([[1.0], [-1]]), np.array([1e-9, -1e-9])
    s, *_ = kinked_step(np.array([0.3]), np.zeros((1, 1)), normals, constants, np.array([0, 2]), 0, 1.0)
    assert s == pytest.approx([-1e-9], rel=1e-6, abs=0)


def test_refuses_groups_beyond_the_rows():
    with pytest.raises(ValueError, match="do not fit"):
        kinked_step(np.ones(1), np.eye(1), np.ones((1, 1)), np.ones(1), np.array([0, 2]), 0, 1.0)
