import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from vrpopt.methods.blas_threads import one_blas_thread


def threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


@pytest.fixture
def users_setting():
    with threadpool_limits(2, user_api="blas"):
        if threads() != {2}:
            pytest.skip("this BLAS has no setting for its threads")
        yield


def test_the_limit_nests_and_the_users_setting_returns_even_after_an_error(users_setting):
    with pytest.raises(KeyError), one_blas_thread(500):
        with one_blas_thread(500):
            assert threads() == {1}
        assert threads() == {1}
        raise KeyError
    assert threads() == {2}


def test_small_matrices_leave_the_setting_alone(users_setting):
    with one_blas_thread(5):
        assert threads() == {2}
