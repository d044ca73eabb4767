import numpy as np
import pytest
from scipy.optimize import rosen
from threadpoolctl import threadpool_info, threadpool_limits

from vrpopt import minimize
from vrpopt.core.blas_threads import one_blas_thread
from vrpopt.methods import METHODS


def threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


@pytest.fixture
def users_setting():
    with threadpool_limits(2, user_api="blas"):
        if threads() != {2}:
            pytest.skip("this BLAS has no setting for its threads")
        yield


def test_the_limit_nests_and_the_users_setting_returns_even_after_an_error(users_setting):
    with pytest.raises(KeyError), one_blas_thread():
        with one_blas_thread():
            assert threads() == {1}
        assert threads() == {1}
        raise KeyError
    assert threads() == {2}


@pytest.mark.parametrize("n", [3, 6, 47, 64])
@pytest.mark.parametrize("method", METHODS)
def test_the_users_setting_does_not_change_the_points(users_setting, method, n):
    def points():
        budget = 70 if method == "model" else 600
        return minimize(rosen, np.zeros(n), method=method, max_evals=budget, seed=0).history.x

    threaded = points()
    with threadpool_limits(1, user_api="blas"):
        assert np.array_equal(points(), threaded)
