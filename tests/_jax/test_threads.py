import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from numpyro_sing._jax import small_algebra


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.skipif(not blas_threads(), reason="this BLAS has no threads to set")
def test_blas_gets_its_threads_back_from_callers_that_overlap():
    first, second = small_algebra(), small_algebra()
    with threadpool_limits(2, "blas"):
        first.__enter__(), second.__enter__()
        assert blas_threads() == {1}
        first.__exit__(None, None, None), second.__exit__(None, None, None)
        assert blas_threads() == {2}
