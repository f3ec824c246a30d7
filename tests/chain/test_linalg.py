import functools
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from numpyro_sing.chain import linalg

close = functools.partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-9)


def positive_definite(*batch, size):
    root = np.random.default_rng(0).normal(size=(*batch, size, size))
    return root @ root.mT + np.eye(size)


@pytest.mark.parametrize("size", [1, 4, 6, 13, 50])
def test_factors_match_numpy_and_flag_improper_matrices(size):
    a = positive_definite(2, 3, size=size)
    expected = np.linalg.cholesky(a[0])
    a[1, 0, 0, 0] = -1
    a[1, 1] = 0

    @jax.jit
    def run(a):
        factor = linalg.cholesky(a)
        return factor, linalg.invert_lower(factor), linalg.log_diagonal(factor)

    factor, inverse, log_det = map(np.asarray, run(a))
    close(factor[0], expected)
    close(inverse[0], np.linalg.inv(expected))
    close(2 * log_det[0], np.linalg.slogdet(a[0])[1])
    assert np.isnan(log_det[1]).tolist() == [True, True, False]


@pytest.mark.parametrize("size", [2, 6])
def test_factor_gradients_match_jax(size):
    a = positive_definite(3, size=size)

    def gradient(cholesky, invert):
        return jax.jit(jax.vmap(jax.grad(lambda a: jnp.sin(invert(cholesky(a))).sum())))(a)

    close(
        gradient(linalg.cholesky, linalg.invert_lower),
        gradient(jnp.linalg.cholesky, jnp.linalg.inv),
    )


@pytest.mark.parametrize("size", [1, 3, 7])
def test_products_and_their_derivatives_broadcast(size):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(4, 1, 2, size)), rng.normal(size=(3, size, 8))
    close(linalg.matmul(a, b), a @ b)
    close(linalg.matvec(a, b[..., 0]), (a @ b)[..., 0])

    def derivatives(matmul):
        def loss(a, b):
            return jnp.sin(matmul(a, b)).sum()

        return jax.jit(lambda: (*jax.grad(loss, (0, 1))(a, b), jax.hessian(loss)(a, b)))()

    for ours, expected in zip(derivatives(linalg.matmul), derivatives(jnp.matmul), strict=True):
        close(ours, expected)


def test_product_rejects_mismatched_shapes():
    with pytest.raises(ValueError, match="Cannot multiply"):
        linalg.matmul(np.ones((2, 2)), np.ones((3, 2)))


SIDE_BY_SIDE = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, numpy as np
from numpyro_sing.chain.linalg import cholesky, invert_lower

def loss(stacks):
    one = lambda a: invert_lower(cholesky(a)).sum()
    return sum(one(a) for a in stacks[::2]) + sum(jax.vmap(one)(a).sum() for a in stacks[1::2])

stacks = [np.tile((i + 1) * np.eye(8, dtype="float32"), (5000, 2, 1, 1)) for i in range(4)]
run = jax.jit(jax.value_and_grad(loss))
for _ in range(3):
    assert np.isfinite(jax.block_until_ready(run(stacks))[0])
"""


@pytest.mark.medium
def test_concurrent_factorizations_do_not_deadlock_on_two_cores():
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", SIDE_BY_SIDE], cwd=root, check=True, timeout=120)
