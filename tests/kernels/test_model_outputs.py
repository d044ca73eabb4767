import numpy as np
import pytest

from vrpopt._kernels.model_outputs import Basis, PooledRegression

SIZES = pytest.mark.parametrize(("k", "n", "variables"), [(2, 1, 1), (9, 2, 3), (31, 5, 5), (70, 12, 14)])


def problem(k, n, variables):
    rng = np.random.default_rng(k)
    steps, maps = rng.normal(size=(k, n)) / n**0.5, rng.normal(size=(2, variables, n)) / n**0.5
    return steps, *maps, rng.uniform(0.05, 1, 12)


def kernel_terms(first, second, user_map, variable_map):
    a, b = first @ second.T, first @ user_map.T @ user_map @ second.T
    u, v = first @ variable_map.T, second @ variable_map.T
    return np.array([x**d for x in (a, b) for d in (2, 3, 4)] + [u**d @ v.T**d for d in (2, 3, 4)])


@SIZES
def test_the_basis_and_its_derivatives(k, n, variables):
    steps, user_map, variable_map, variances = arguments = problem(k, n, variables)
    rng, basis = np.random.default_rng(0), Basis(*arguments)
    s, coefficients, nudges = rng.normal(size=n) / n**0.5, rng.normal(size=1 + n + k), 1e-6 * np.eye(n)
    kernel = np.tensordot(variances[:9], kernel_terms(s[None], steps, user_map, variable_map), 1)
    assert basis.at(s[None])[0] == pytest.approx(np.r_[1, s, kernel[0]])
    differences = (basis.at(s + nudges) - basis.at(s - nudges)).T / 2e-6
    assert basis.gradients(s) == pytest.approx(differences, abs=1e-6)
    hessian = [coefficients @ (basis.gradients(s + e) - basis.gradients(s - e)) / 2e-6 for e in nudges]
    assert basis.hessian(s, coefficients) == pytest.approx(np.array(hessian), abs=1e-5)


@SIZES
@pytest.mark.parametrize("m", [1, 40])
def test_the_fit_agrees_with_the_normal_equations(k, n, variables, m):
    steps, user_map, variable_map, variances = arguments = problem(k, n, variables)
    rng = np.random.default_rng(m)
    diagonals, table = rng.uniform(0.1, 1, (3, k)), rng.normal(size=(1 + n + k, m))
    outputs, trend = table[1 + n :].copy(), np.column_stack([np.ones(k), steps])
    terms = np.array([*kernel_terms(steps, steps, user_map, variable_map), *map(np.diag, diagonals)])
    inverse = np.linalg.inv(np.tensordot(variances, terms, 1))
    covariance = np.linalg.inv(trend.T @ inverse @ trend)
    precision = inverse - inverse @ trend @ covariance @ trend.T @ inverse
    weights, t = precision @ outputs, steps @ user_map.T
    derivative = sum(d * variances[1 + d] * (t @ t.T) ** (d - 1) for d in (2, 3, 4))
    terms = np.array([*terms, *(derivative * np.outer(column, column) for column in t.T)])

    regression = PooledRegression(Basis(*arguments), diagonals, 0.0)
    misfits, root = regression.solve(table), regression.gradient_error()
    seen, expected = regression.evidence(table)
    assert table == pytest.approx(np.vstack([covariance @ trend.T @ inverse @ outputs, weights]), abs=1e-8)
    assert misfits == pytest.approx((outputs * weights).sum(axis=0), abs=1e-8)
    assert root @ root.T == pytest.approx(covariance[1:, 1:], abs=1e-8)
    assert seen == pytest.approx(np.tensordot(terms, weights @ weights.T), abs=1e-8)
    assert expected == pytest.approx(np.tensordot(terms, precision), abs=1e-8)


def test_a_nugget_mends_a_singular_covariance():
    basis, nothing = Basis(*problem(40, 2, 2)), np.zeros((3, 40))
    with pytest.raises(np.linalg.LinAlgError):
        PooledRegression(basis, nothing, 0.0)
    assert np.isfinite(PooledRegression(basis, nothing, 1e-6).gradient_error()).all()
