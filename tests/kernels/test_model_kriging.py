from contextlib import suppress

import numpy as np
import pytest

from vrpopt._kernels.model_kriging import Regression

DEGREES = np.array([2, 3, 4, 3, 4, 2, 3, 4, 3, 0, 0], dtype=float)


def problem(m, n, seed=0):
    rng = np.random.default_rng(seed)
    s = rng.standard_normal((m, n)) / np.sqrt(n)
    axes, magnitudes = rng.standard_normal((n, n)), rng.standard_normal(m)
    variances, values = rng.uniform(0.05, 1, len(DEGREES)), rng.uniform(-1, 1, (3, m))
    return s, (s**2).sum(axis=1), axes, magnitudes, DEGREES, variances, values, 0.0


def everything(regression, arguments):
    return [*regression.fit(*arguments), *regression.evidence()]


@pytest.mark.parametrize(("m", "n"), [(4, 1), (5, 2), (18, 3), (39, 5), (70, 10), (131, 20)])
def test_agrees_with_the_normal_equations(m, n):
    s, squares, axes, magnitudes, _, variances, values, _ = arguments = problem(m, n)
    reaches = np.linalg.norm(axes, axis=1)
    t, single = s @ axes.T / np.sqrt(np.mean(reaches**2)), s @ axes.T / reaches
    a, b = s @ s.T, t @ t.T
    kernels = np.array(
        [a**2, a**3, a**4, a * b**2, b**4]
        + [single**degree @ single.T**degree for degree in (2, 3, 4)]
        + [np.diag(squares**3), np.diag(magnitudes**2), np.eye(m)]
    )
    inverse = np.linalg.inv(np.tensordot(variances, kernels, 1))
    terms = np.column_stack([np.ones(m), s, squares / 2])
    covariance = np.linalg.inv(terms.T @ inverse @ terms)
    coefficients = covariance @ terms.T @ inverse @ values[0]
    precision = inverse - inverse @ terms @ covariance @ terms.T @ inverse
    weights, units = precision @ values[0], axes / reaches[:, None]
    curvatures = 2 * variances[0] * s.T * weights @ s + coefficients[-1] * np.eye(n)
    curvatures += 2 * variances[5] * units.T * (weights @ single**2) @ units

    offset, gradient, hessian, mean, root, misfits, seen, expected = everything(Regression(), arguments)
    assert [offset, *gradient, mean] == pytest.approx(coefficients, abs=1e-8)
    assert hessian == pytest.approx(curvatures, abs=1e-8)
    assert root @ root.T == pytest.approx(covariance[1:-1, 1:-1], abs=1e-8)
    assert misfits == pytest.approx(np.diag(values @ precision @ values.T))
    assert seen == pytest.approx(kernels @ weights @ weights)
    assert expected == pytest.approx(np.tensordot(kernels, precision))


def test_earlier_fits_leave_no_trace():
    regression, spoiled = Regression(), problem(90, 7)
    spoiled[0][:] = np.nan
    with suppress(np.linalg.LinAlgError):  # not every LAPACK refuses NaN
        everything(regression, spoiled)
    for m, n in [(41, 6), (9, 2), (42, 6), (120, 3)]:
        np.testing.assert_equal(
            everything(regression, problem(m, n)), everything(Regression(), problem(m, n))
        )


def test_a_nugget_mends_a_singular_covariance():
    *arguments, _ = problem(40, 2)
    arguments[5][-3:] = 0
    with pytest.raises(np.linalg.LinAlgError):
        Regression().fit(*arguments, 0.0)
    assert np.isfinite(Regression().fit(*arguments, 1e-6)[2]).all()


def test_evidence_is_given_once_for_each_fit():
    regression = Regression()
    everything(regression, problem(10, 2))
    with pytest.raises(RuntimeError, match="new fit"):
        regression.evidence()


@pytest.mark.parametrize(
    "spoil", [lambda s: s[:, :1].copy(), np.asfortranarray, lambda s: s.astype(np.int64)]
)
def test_refuses_arrays_that_it_would_misread(spoil):
    s, *rest = problem(10, 2)
    with pytest.raises(ValueError, match=r"20 doubles|contiguous"):
        Regression().fit(spoil(s), *rest)
