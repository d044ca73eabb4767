"""Each statement is checked against a simulation on the real kernels, and so is each misprint."""

import numpy as np
import pytest

from vrpopt import theory
from vrpopt._kernels.metric import FactoredMetric, replay_unguarded

N = 4
HESSIAN = np.diag([2.0, 3.0, 10.0, 40.0])
COV = np.array([[2, 0.5, 0, 0], [0.5, 1, 0.2, 0], [0, 0.2, 1, 0.1], [0, 0, 0.1, 0.3]])


def directions(count, cov, rng):
    metric, rows = FactoredMetric(np.linalg.inv(cov)), rng.standard_normal((count, len(cov)))
    for row in rows:
        metric.sample(row)
    return rows


def quadratic(x):
    return np.sum(x @ HESSIAN * x, axis=-1) / 2


def pursue(gradient, upper, start, steps, cov, accuracy=1.0, runs=200):
    """The final points of F-RP with the weakest line search that has this sufficient decrease."""
    rng, x = np.random.default_rng(0), np.tile(start, (runs, 1))
    for _ in range(steps):
        u = directions(runs, cov, rng)
        exact = -np.sum(gradient(x) * u, axis=1) / np.sum(u @ upper * u, axis=1)
        x = x + (1 - np.sqrt(1 - accuracy)) * exact[:, None] * u
    return x


def test_kappa_e_bounds_one_step_closely_and_kappa_t_is_its_maximum():
    for x in np.eye(N):
        gradient = HESSIAN @ x
        gain = quadratic(x) - quadratic(pursue(lambda x: x @ HESSIAN, HESSIAN, x, 1, COV, runs=5000)).mean()
        bound = quadratic(x) / (N * theory.kappa_e(HESSIAN, gradient, cov=COV))
        assert bound < gain < 2 * bound
    axes = np.linalg.eig(HESSIAN @ COV)[1].T
    largest = max(theory.kappa_e(HESSIAN, axis, cov=COV) for axis in axes)
    assert theory.kappa_t(HESSIAN, cov=COV) == pytest.approx(largest)


@pytest.mark.parametrize("accuracy", [1, 0.4])
def test_the_factor_is_exact_for_a_perfect_metric(accuracy):
    cov, start = 7 * np.linalg.inv(HESSIAN), np.ones(N)
    factor = theory.convergence_factor(HESSIAN, cov=cov, accuracy=accuracy)
    x = pursue(lambda x: x @ HESSIAN, HESSIAN, start, 4, cov, accuracy, runs=4000)
    assert factor == pytest.approx(1 - accuracy / N)
    assert quadratic(x).mean() / quadratic(start) == pytest.approx(factor**4, rel=0.05)


@pytest.mark.parametrize("accuracy", [1, 0.5])
def test_theorem_2_holds_with_m_over_l_and_fails_as_printed(accuracy):
    # The curvature of this function lies between HESSIAN and twice that.
    weights, start = np.diag(HESSIAN), np.array([3.0, 1, 0, 0])

    def f(x):
        return quadratic(x) + np.log(np.cosh(x)) @ weights

    options = {"lower": HESSIAN, "cov": COV, "accuracy": accuracy}
    steps = theory.iterations(2 * HESSIAN, 0.05, **options)
    factor = theory.convergence_factor(2 * HESSIAN, **options)
    x = pursue(lambda x: weights * (x + np.tanh(x)), 2 * HESSIAN, start, steps, COV, accuracy, runs=50)
    measured = f(x).mean() / f(start)
    assert factor**steps <= 0.05 < factor ** (steps - 1)
    assert measured < factor**steps
    # The printed form has λ_min(M) for λ_min(M L⁻¹), and would predict any speed to a multiple of f.
    printed = 1 - (1 - factor) * (5 * weights.min()) / 0.5
    assert printed > 0
    assert measured > printed**steps


def test_theorem_3_holds_on_a_function_that_is_linear_in_places():
    # Each term is x² up to 1, linear up to 2 and a parabola again beyond, so it is never below x² / 2.
    def gradient(x):
        return 2 * np.sign(x) * (np.minimum(np.abs(x), 1) + np.maximum(np.abs(x) - 2, 0))

    def f(x):
        size = np.abs(x)
        return np.sum(np.where(size < 1, size**2, 2 * size - 1) + np.maximum(size - 2, 0) ** 2, axis=-1)

    upper, lower, start = 2 * np.eye(N), np.eye(N), np.full(N, 3.0)
    steps = theory.iterations(upper, 0.1, lower=lower, strongly_convex=False)
    assert theory.convergence_factor(upper, lower=lower, strongly_convex=False) == pytest.approx(
        1 - 1 / (8 * N)
    )
    assert f(pursue(gradient, upper, start, steps, np.eye(N))).mean() < 0.1 * f(start)


@pytest.mark.parametrize("accuracy", [1, 0.5])
def test_theorem_1_holds_on_a_quartic(accuracy):
    # The level set of the start lies in the unit ball, where the curvature is at most 3.
    upper, start, tolerance = 3 * np.eye(N), np.eye(N)[0], 0.1
    steps = theory.convex_iterations(upper, tolerance, radius=np.sqrt(3), gap=0.25, accuracy=accuracy)
    assert steps == pytest.approx(2 * N * 3 / accuracy / tolerance - 1, abs=1)
    x = pursue(
        lambda x: np.sum(x * x, axis=1, keepdims=True) * x, upper, start, steps, np.eye(N), accuracy, 20
    )
    assert np.mean(np.sum(x * x, axis=1) ** 2 / 4) < tolerance


def learn(first, target, rows, order):
    return replay_unguarded(first, rows, np.sum(rows @ target * rows, axis=1), order)


@pytest.mark.parametrize("first", [np.zeros((N, N)), np.trace(HESSIAN) / N * np.eye(N)])
@pytest.mark.parametrize("updates", [3, 20])
def test_theorem_4_is_the_mean_of_the_estimator(first, updates):
    runs = directions(1500 * updates, np.eye(N), np.random.default_rng(0)).reshape(-1, updates, N)
    errors = [np.sum((learn(first, HESSIAN, rows, np.arange(updates)) - HESSIAN) ** 2) for rows in runs]
    standard_error = np.std(errors) / np.sqrt(len(errors))
    assert theory.hessian_error(first - HESSIAN, updates) == pytest.approx(
        np.mean(errors), abs=3 * standard_error
    )


@pytest.mark.parametrize("n", [1, 2, 30])
def test_theorem_4_solves_its_recurrence(n):
    eta, difference = 1 / (n * (n + 2)), np.diag(np.arange(1.0, n + 1))
    recurrence = np.array([[1 - 2 * eta, -eta], [2 * eta, 1 - (2 * n + 3) * eta]])
    for updates in (0, 1, 7, 5 * n * n):
        moments = np.linalg.matrix_power(recurrence, updates) @ [
            np.sum(difference**2),
            np.trace(difference) ** 2,
        ]
        assert theory.hessian_error(difference, updates) == pytest.approx(moments[0])


def test_theorem_5_bounds_the_condition_along_a_run():
    rng, nearby, estimate, bounds = np.random.default_rng(0), HESSIAN * [1.2, 1, 1, 1], np.eye(N), []
    for _ in range(40):
        estimate = learn(estimate, nearby, directions(10, np.eye(N), rng), np.arange(10))
        bounds.append(theory.condition_bound(np.linalg.norm(estimate - nearby), 1.9, 41, mismatch=1.2))
        spectrum = np.abs(np.linalg.eigvals(np.linalg.solve(HESSIAN, estimate)))
        assert spectrum.max() / spectrum.min() <= bounds[-1]
    assert bounds[0] == np.inf
    assert bounds[-1] == pytest.approx(1.2, rel=0.01)


def test_a_store_concentrates_and_its_factor_is_the_worst_case_of_a_replay():
    rng, fresh = np.random.default_rng(0), 2 / (N * (N + 2))
    rows = directions(4000, np.eye(N), rng)
    shares = [(1 - theory.replay_factor(rows[:count])) / fresh for count in (9, 16, 64, 4000)]
    assert shares[0] == pytest.approx(0, abs=1e-12)
    assert shares == sorted(shares)
    assert 0.9 < shares[-1] < 1

    # Averaging over the store is a power iteration, which ends at the error that shrinks slowest.
    store, error, zero = rows[:24], COV, np.zeros((N, N))
    for _ in range(300):
        results = [
            learn(error / np.linalg.norm(error), zero, store, np.array([k])) for k in range(len(store))
        ]
        error = np.mean(results, axis=0)
    assert 1 - np.mean(np.sum(np.square(results), axis=(1, 2))) == pytest.approx(
        1 - theory.replay_factor(store), rel=0.1
    )


def test_the_perturbation_lemma_gives_only_a_semidefinite_matrix():
    tentative = HESSIAN - 5 * np.ones((N, N))
    spectrum, axes = np.linalg.eigh(tentative)
    assert spectrum[0] < 0 < spectrum[1]
    lifted = tentative - spectrum[0] * np.outer(axes[:, 0], axes[:, 0])
    assert np.linalg.eigvalsh(lifted)[0] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.kappa_t(-HESSIAN), "upper must be positive definite"),
        (lambda: theory.kappa_t(3.0), "upper must have shape"),
        (lambda: theory.kappa_t(HESSIAN, cov=np.eye(2)), "cov must have shape"),
        (lambda: theory.kappa_t(HESSIAN, lower=2 * HESSIAN), "lower must not exceed upper"),
        (lambda: theory.kappa_e(HESSIAN, np.zeros(N)), "gradient must be"),
        (lambda: theory.convergence_factor(HESSIAN, accuracy=2), "accuracy must be at most 1"),
        (lambda: theory.iterations(HESSIAN, 0), "reduction must be positive"),
        (lambda: theory.hessian_error(np.ones(3), 1), "difference must be a square"),
        (lambda: theory.condition_bound(0, 2, 1), "largest must be at least smallest"),
        (lambda: theory.replay_factor(np.zeros((3, 2))), "none of them zero"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
