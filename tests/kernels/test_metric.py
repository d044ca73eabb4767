import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import ortho_group

from tests.support import curvature_error
from vrpopt._kernels.metric import FactoredMetric, replay_unguarded

seeded = settings(max_examples=40, derandomize=True, deadline=None)
sizes, seeds = st.integers(1, 23), st.integers(0, 2**32)


def definite(n, condition, rng):
    rotation = ortho_group.rvs(n, random_state=rng) if n > 1 else np.eye(1)
    matrix = rotation * np.geomspace(1, condition, n) @ rotation.T
    return (matrix + matrix.T) / 2


def unit_rows(count, n, rng):
    rows = rng.standard_normal((count, n))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def disagreement(metric):
    """Of B, its inverse and its factor, in the worst direction."""
    whitened = metric.matrix() @ metric.factor()
    products = metric.factor().T @ whitened, whitened.T @ metric.inverse() @ whitened
    return max(np.linalg.norm(product - np.eye(metric.n), 2) for product in products)


@seeded
@given(sizes, seeds, st.floats(-0.99, 100))
def test_an_update_matches_numpy(n, seed, relative):
    rng = np.random.default_rng(seed)
    matrix, u = definite(n, 1e3, rng), rng.standard_normal(n)
    t = relative / (u @ np.linalg.solve(matrix, u))
    metric, expected = FactoredMetric(matrix), matrix + t * np.outer(u, u)
    assert metric.update(u, t)
    assert metric.repairs == 0
    assert metric.matrix() == pytest.approx(expected, abs=1e-10)
    assert metric.inverse() == pytest.approx(np.linalg.inv(expected), abs=1e-8)
    assert metric.factor() @ metric.factor().T == pytest.approx(np.linalg.inv(expected), abs=1e-8)
    assert metric.times(u) == pytest.approx(expected @ u)
    assert metric.form(u) == pytest.approx(u @ expected @ u)
    assert metric.inverse_form(u) == pytest.approx(u @ np.linalg.solve(expected, u))
    assert metric.inverse_trace() == pytest.approx(np.trace(np.linalg.inv(expected)))
    metric.scale(9)
    assert metric.matrix() == pytest.approx(9 * expected, abs=1e-9)
    assert disagreement(metric) < 1e-8


@seeded
@given(sizes, seeds, st.sampled_from([-3, -1.001, -0.999, -0.5, 0.5, 1.001, 3]))
def test_wedderburns_test_agrees_with_the_eigenvalues(n, seed, relative):
    rng = np.random.default_rng(seed)
    matrix, u = definite(n, 1e4, rng), rng.standard_normal(n)
    t = relative / (u @ np.linalg.solve(matrix, u))
    assert FactoredMetric(matrix).update(u, t) == (np.linalg.eigvalsh(matrix + t * np.outer(u, u))[0] > 0)


@pytest.mark.parametrize("relative", [-1 + 1e-6, -1, -2, np.nan, np.inf, -np.inf, 1e300])
def test_an_update_within_rounding_of_singular_or_beyond_is_refused_and_changes_nothing(relative):
    rng = np.random.default_rng(0)
    metric, u = FactoredMetric(definite(6, 1e12, rng)), rng.standard_normal(6)
    before = metric.state()
    assert not metric.update(u, relative / metric.inverse_form(u))
    np.testing.assert_equal(metric.state(), before)


# B's rounding errors add up in proportion to its condition number, and no repair can know of them. Over 16
# seeds they reached 0.005 at 1e10 and 0.51 at 1e12. The three matrices agreed to 2e-4 in all.
@pytest.mark.parametrize(("condition", "drift"), [(1e10, 0.05), (1e12, 2)])
def test_a_million_updates_leave_all_three_matrices_right(condition, drift):
    n, rng = 4, np.random.default_rng(0)
    target = definite(n, condition, rng)
    metric = FactoredMetric(target)
    # Every update is undone by a later one, so what separates B from the target is drift.
    rows = unit_rows(250, n, rng) @ np.linalg.cholesky(target).T
    moves = []
    for u, v in zip(rows, rows[::-1], strict=True):
        moves += [(u, 0.3), (v, 2.0), (u, -0.3), (v, -2.0)]
    for _ in range(1000):
        for u, t in moves:
            metric.update(u, t)
    assert metric.updates == 10**6
    assert metric.repairs > 0
    assert disagreement(metric) < 0.01
    assert curvature_error(metric.matrix(), target) < drift


@pytest.mark.parametrize("part", ["factor", "inverse_diagonal"])
def test_drift_is_found_and_repaired(part):
    rng = np.random.default_rng(0)
    metric = FactoredMetric(definite(5, 100, rng))
    state = metric.state()
    state[part][0] *= 1.001
    metric.restore(state)
    assert metric.drift() > 1e-5
    for u in unit_rows(100, 5, rng):
        metric.update(u, 0.1)
    assert metric.repairs == 1
    assert disagreement(metric) < 1e-12


def test_an_update_that_swamps_the_matrix_leaves_it_definite():
    metric = FactoredMetric(np.eye(3))
    assert metric.update(np.array([0.6, 0.64, 0.48]), 1e30)
    np.linalg.cholesky(metric.matrix())
    assert np.isfinite(metric.factor()).all()


@pytest.mark.parametrize("kind", ["identity", "fixed", "updated"])
def test_samples_have_the_moments_of_the_normalized_distribution(kind):
    n, count, rng = 4, 20_000, np.random.default_rng(0)
    metric = FactoredMetric(np.eye(n) if kind == "identity" else np.linalg.inv(definite(n, 10, rng)))
    for u in unit_rows(20 * (kind == "updated"), n, rng):
        metric.update(u, rng.uniform(-0.05, 0.5))
    cov, a, x = np.linalg.inv(metric.matrix()), definite(n, 5, rng), rng.standard_normal(n)
    v = rng.standard_normal((count, n))
    for row in v:
        metric.sample(row)
    form = np.sum(v @ a * v, axis=1)
    moments = [
        (v[:, :, None] * v[:, None, :], cov / n),
        (form**2, (np.trace(a @ cov) ** 2 + 2 * np.trace(a @ cov @ a @ cov)) / (n * (n + 2))),
        (
            (v @ x) ** 2 * form,
            (np.trace(a @ cov) * (x @ cov @ x) + 2 * x @ cov @ a @ cov @ x) / (n * (n + 2)),
        ),
    ]
    assert np.sum(v @ metric.matrix() * v, axis=1) == pytest.approx(1)
    for samples, expected in moments:
        assert (np.abs(samples.mean(axis=0) - expected) < 4 * samples.std(axis=0) / np.sqrt(count)).all()


@seeded
@given(sizes, seeds, st.booleans())
def test_a_replay_matches_numpy(n, seed, guarded):
    rng = np.random.default_rng(seed)
    directions = unit_rows(2 * n, n, rng)
    curvatures = np.sum(directions @ definite(n, 1e5, rng) * directions, axis=1)
    order = rng.integers(2 * n, size=60)
    expected, made = np.eye(n), 0
    for u, curvature in zip(directions[order], curvatures[order], strict=True):
        tentative = expected + (curvature - u @ expected @ u) * np.outer(u, u)
        if not guarded or np.linalg.eigvalsh(tentative)[0] > 0:
            expected, made = tentative, made + 1
    if guarded:
        metric = FactoredMetric(np.eye(n))
        assert metric.replay(directions, curvatures, order) == made
        assert metric.matrix() == pytest.approx(expected, abs=1e-6)
        assert disagreement(metric) < 1e-8
    else:
        assert replay_unguarded(np.eye(n), directions, curvatures, order) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("condition", [1e3, 1e12])
def test_replays_learn_a_hessian(condition, seed):
    n, rng = 6, np.random.default_rng(seed)
    target, directions = definite(n, condition, rng), unit_rows(100, n, rng)
    stored = directions, np.sum(directions @ target * directions, axis=1), rng.integers(100, size=10**5)
    assert curvature_error(replay_unguarded(np.eye(n), *stored), target) < 0.02
    metric = FactoredMetric(np.eye(n))
    metric.replay(*stored)
    np.linalg.cholesky(metric.matrix())
    # At 1e12 the refused updates halt three replays in four. The methods get past that by corrections.
    if condition < 1e12:
        assert curvature_error(metric.matrix(), target) < 0.02


def test_an_empty_replay_changes_nothing():
    metric = FactoredMetric(np.diag([1.0, 2.0]))
    assert metric.replay(np.empty((0, 2)), np.empty(0), np.empty(0, dtype=np.int64)) == 0
    assert (metric.matrix() == np.diag([1.0, 2.0])).all()


@pytest.mark.parametrize(("distinct", "rows"), [(1, 1), (3, 3), (30, 8)])
def test_the_krylov_basis_is_orthonormal_and_ends_where_the_space_does(distinct, rows):
    matrix = np.diag(np.resize(np.geomspace(1, 100, distinct), 30))
    u = unit_rows(1, 30, np.random.default_rng(0))[0]
    basis, projection = FactoredMetric(matrix).krylov(u, 8)
    assert basis @ basis.T == pytest.approx(np.eye(rows))
    assert projection == pytest.approx(basis @ matrix @ basis.T, abs=1e-10)
    for power in range(rows):
        vector = u / np.diag(matrix) ** power
        assert basis.T @ (basis @ vector) == pytest.approx(vector)


def test_a_pickle_is_exact():
    rng = np.random.default_rng(0)
    metric = FactoredMetric(definite(5, 100, rng))
    metric.update(rng.standard_normal(5), 2.0)
    copy = pickle.loads(pickle.dumps(metric))
    for view in (FactoredMetric.matrix, FactoredMetric.inverse, FactoredMetric.factor):
        assert (view(copy) == view(metric)).all()
