import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.chain import depth
from numpyro_sing import chain as chains
from tests.dense import DenseGaussian, dense_precision, random_natural

close = functools.partial(np.testing.assert_allclose, rtol=1e-8, atol=1e-8)


def member(tree, index):
    return jax.tree.map(lambda a: np.asarray(a)[index], tree)


@functools.partial(jax.jit, static_argnames="parallel")
def summarize(natural, value, parallel):
    """Everything about a pair of chains; the divergence is from each to the other."""
    q = chains.factorize(*natural, parallel=parallel)
    return q, {
        "entropy": chains.entropy(q).sum(-1),
        "log_prob": chains.log_prob(q, value).sum(-1),
        "kl": chains.kl(q, jax.tree.map(lambda a: a[::-1], q)).sum(-1),
        "log_normalizer": chains.log_normalizer(q),
        "precision": chains.precision(q),
    }


def check_against_dense(natural, parallel):
    value = np.random.default_rng(1).normal(size=natural[2].shape[1:])
    q, out = member(summarize(natural, value, parallel), 0)
    dense, other = DenseGaussian(*member(natural, 0)), DenseGaussian(*member(natural, 1))
    close(q.mean, dense.mean)
    close(q.covariance, dense.marginal_covariance)
    close(q.gain[1:] @ q.covariance[:-1], dense.cross_covariance)
    close(out["entropy"], dense.entropy)
    close(out["log_prob"], dense.log_prob(value))
    close(out["kl"], dense.kl(other))
    close(out["log_normalizer"], dense.log_normalizer)
    close(out["precision"], member(natural[:2], 0))
    assert not q.gain[0].any() and not np.triu(q.scale, 1).any()


@pytest.mark.parametrize(
    ("length", "size", "parallel"),
    [
        *[(*shape, p) for shape in [(1, 1), (2, 3), (9, 2), (4, 10)] for p in (False, True)],
        (33, 1, True),
        (9, 2, None),
        (6, 5, None),
        (3, 6, None),
        (3, 13, None),
        (2, 25, None),
    ],
)
def test_matches_dense_gaussian(length, size, parallel):
    check_against_dense(random_natural(0, length, size, (2,)), parallel)


@given(seed=st.integers(0, 2**31), exponent=st.floats(-3, 3), parallel=st.booleans())
def test_any_chain_matches_dense_gaussian(seed, exponent, parallel):
    diag, lower, information = random_natural(seed, 9, 2, (2,))
    factor = 10.0**exponent
    check_against_dense((factor * diag, factor * lower, factor**0.5 * information), parallel)


@pytest.mark.parametrize(("size", "parallel"), [(2, False), (2, True), (10, False)])
def test_an_indefinite_member_spoils_only_itself(size, parallel):
    natural = diag, lower, information = random_natural(0, 9 if size == 2 else 4, size, (2,))
    lower[1, 2] *= 50  # every diagonal block stays positive definite
    q, out = summarize(natural, information[0], parallel)
    assert not np.isfinite(q.mean[1]).any() and not np.isfinite(out["entropy"][1])
    close(q.mean[0], DenseGaussian(diag[0], lower[0], information[0]).mean)


@pytest.mark.parametrize("parallel", [False, True])
def test_gradient_of_log_normalizer_is_the_mean_parameters(parallel):
    natural = random_natural(0, 5, 2)
    dense = DenseGaussian(*natural)

    def log_normalizer(natural):
        return chains.log_normalizer(chains.factorize(*natural, parallel=parallel))

    d_diag, d_lower, d_information = jax.jit(jax.grad(log_normalizer))(natural)
    mean = dense.mean
    close(d_information, mean)
    close(-2 * d_diag, dense.marginal_covariance + mean[:, :, None] * mean[:, None])
    close(-d_lower[1:], dense.cross_covariance + mean[1:, :, None] * mean[:-1, None])


def test_derivative_of_every_field_matches_finite_differences():
    natural, direction = random_natural(0, 5, 3), random_natural(1, 5, 3)
    _, tangent = jax.jvp(chains.factorize, natural, direction)
    ahead, behind = (
        chains.factorize(*(a + step * d for a, d in zip(natural, direction, strict=True)))
        for step in (1e-6, -1e-6)
    )
    for exact, a, b in zip(tangent, ahead, behind, strict=True):
        close(exact, (np.asarray(a) - np.asarray(b)) / 2e-6, atol=1e-6)


def test_hessian_of_log_normalizer_is_the_covariance():
    diag, lower, information = random_natural(0, 4, 1)
    hessian = jax.hessian(lambda h: chains.log_normalizer(chains.factorize(diag, lower, h)))
    close(jax.jit(hessian)(information).reshape(4, 4), np.linalg.inv(dense_precision(diag, lower)))


@pytest.mark.parametrize("parallel", [False, True])
def test_samples_are_a_square_root_of_the_covariance(parallel):
    natural = random_natural(0, 9, 2, (2,))
    q = summarize(natural, natural[2][0], parallel)[0]
    basis = np.eye(18).reshape(18, 1, 9, 2)
    paths = np.asarray(chains.sample(q, basis, parallel=parallel))
    for i in range(2):
        dense = DenseGaussian(*member(natural, i))
        root = (paths[:, i] - dense.mean).reshape(18, 18)
        close(root.T @ root, dense.covariance)
    close(chains.marginal_covariance(q.gain, q.scale, parallel=parallel), q.covariance)


@pytest.mark.parametrize(
    ("gain_batch", "offset_batch", "size"),
    [((), (3, 2), 2), ((2, 1), (3,), 2), ((), (4000,), 12), ((2,), (3, 2), 13)],
)
def test_affine_scan_broadcasts(gain_batch, offset_batch, size):
    rng = np.random.default_rng(0)
    gain = rng.normal(size=(*gain_batch, 4, size, size))
    offset = rng.normal(size=(*offset_batch, 4, size))
    y, expected = np.zeros(size), []
    for i in range(4):
        y = (gain[..., i, :, :] @ y[..., None])[..., 0] + offset[..., i, :]
        expected.append(y)
    close(chains.affine_scan(gain, offset), np.stack(expected, axis=-2))


@pytest.mark.parametrize("size", [2, 7])
def test_wide_vmap_keeps_float32_and_shares_unbatched_arguments(size):
    # Wide enough that XLA would hand any dot or reduction in the native loop to a library.
    diag, lower, information = (a.astype("float32") for a in random_natural(0, 3, size, (2000,)))
    batched = jax.vmap(lambda d: chains.factorize(d, lower[0], information[0]))
    q = jax.jit(batched)(diag + diag[0])
    assert {a.dtype for a in q} == {np.dtype("float32")}
    close(q.mean[7], DenseGaussian(diag[7] + diag[0], lower[0], information[0]).mean, atol=1e-4)


def test_parallel_depth_is_logarithmic():
    def measure(length, parallel):
        blocks = jax.ShapeDtypeStruct((length, 2, 2), jnp.float32)
        vectors = jax.ShapeDtypeStruct((length, 2), jnp.float32)
        function = functools.partial(chains.factorize, parallel=parallel)
        return depth(jax.make_jaxpr(function)(blocks, blocks, vectors).jaxpr)

    short, middle, long = (measure(length, True) for length in (16, 256, 4096))
    assert 0 < middle - short == long - middle
    assert measure(4096, False) > 50 * long
