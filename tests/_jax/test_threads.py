import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from numpyro_sing._jax import side_by_side, small_algebra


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


def test_workers_have_the_settings_of_their_caller():
    def settings():
        return str(jax.default_device.value), jax.default_matmul_precision.value

    with jax.default_device(device := jax.devices()[0]), jax.default_matmul_precision("float32"):
        assert side_by_side([settings] * 4) == [(str(device), "float32")] * 4
    assert side_by_side([settings] * 4) == [("None", None)] * 4


ON_THE_SECOND = """
import jax, numpy as np
from numpyro_sing import SING
from tests._jax.test_keys import means, model

second, used = jax.devices()[1], set()
fetch = jax.device_get


def noting(tree):  # the workers fetch all that they compute
    used.update(d for a in jax.tree.leaves(tree) if isinstance(a, jax.Array) for d in a.devices())
    return fetch(tree)


jax.device_get = noting
with jax.default_device(second):
    means(sing := SING(model), jax.random.key(0))
    result = sing.run(jax.random.key(0), 100, np.arange(6.0), np.arange(6), progress_bar=False)
    draws = result.sample_posterior(jax.random.key(0), 8)
assert {device for array in jax.live_arrays() for device in array.devices()} == {second}
assert used == draws["level"].devices() == {second}
"""


@pytest.mark.slow
def test_a_fit_leaves_nothing_on_another_device_than_the_default():
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=2"
    done = subprocess.run(
        [sys.executable, "-c", ON_THE_SECOND],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"XLA_FLAGS": flags},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
