"""The forms in which a prior's correlations can be given."""

import numpy as np
import pytest
from scipy import sparse

from vrpopt import Variable, VRPOptimizer

COVARIANCE = np.array([[4, 0, 1, 0], [0, 9, 0, 0], [1, 0, 1, 0.5], [0, 0, 0.5, 2]])
X = np.array([1.0, -2.0, 0.5, 3.0])


def prior_term(prior, x=X, x0=None):
    optimizer = VRPOptimizer(x if x0 is None else x0, combine="squares", sigma=1, prior=prior)
    optimizer.tell(optimizer.ask(), [0.0])
    return optimizer.result.fun


@pytest.mark.parametrize(
    "prior",
    [
        (1, COVARIANCE),
        (1, COVARIANCE.tolist()),
        (1, sparse.coo_matrix(COVARIANCE)),
        {"mean": 1, "root": np.linalg.cholesky(COVARIANCE)},
        {"mean": 1, "root": np.linalg.cholesky(COVARIANCE)[:, ::-1]},
    ],
)
def test_each_form_gives_the_same_prior(prior):
    before = COVARIANCE.copy()
    assert prior_term(prior) == pytest.approx((X - 1) @ np.linalg.solve(COVARIANCE, X - 1))
    assert np.array_equal(COVARIANCE, before)


def test_a_fixed_variable_is_left_out_whatever_its_variance():
    covariance = COVARIANCE * np.outer([1, 1, 0, 1], [1, 1, 0, 1])
    start = [1, -2, Variable(0.5, 0.5, 0.5), 3]
    assert prior_term((0, covariance), x0=start) == pytest.approx(1 / 4 + 4 / 9 + 9 / 2)


def test_an_ensemble_is_read_by_name_and_in_decades_and_keeps_its_variances():
    logs = np.random.default_rng(0).normal(size=(3, 4))
    draws = [dict(zip("dcba", 10 ** row[::-1], strict=True)) for row in logs]
    start = {name: Variable(10**x, log=True) for name, x in zip("abcd", X, strict=True)}
    sample, offset = np.cov(logs.T), X - logs.mean(axis=0)
    covariance = 2 / 3 * sample + np.diag(sample.diagonal()) / 3
    assert prior_term({"ensemble": draws}, x0=start) == pytest.approx(
        offset @ np.linalg.solve(covariance, offset)
    )


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ((0, np.triu(COVARIANCE)), "symmetric"),
        ((0, sparse.csr_array(np.tril(COVARIANCE))), "symmetric"),
        ((0, np.ones((4, 4))), "positive definite"),
        ((0, np.diag([1, 0, 1, 1])), r"gives x\[1\] no variance"),
        ((0, np.full((4, 4), np.nan)), "finite"),
        ((0, np.ones((9, 4))), "ensemble"),
        ({"ensemble": np.ones((1, 4))}, "two or more draws"),
        ({"ensemble": np.full((3, 4), 0.1)}, "no variance"),
        ({"ensemble": [[0, 1, 2, 3], [1, 2, None, 4]]}, r"row 1 .* x\[2\] must be finite"),
        ({"mean": 0, "root": np.ones((3, 2))}, "4 rows"),
        ({"root": np.eye(4)}, "must be a pair"),
    ],
)
def test_a_wrong_form_is_refused(prior, message):
    with pytest.raises((ValueError, TypeError), match=message):
        prior_term(prior)
