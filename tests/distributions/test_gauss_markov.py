import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro.distributions import kl_divergence

from numpyro_sing.distributions._gauss_markov import GaussMarkovChain
from tests.dense import DenseGaussian, random_natural

close = functools.partial(np.testing.assert_allclose, rtol=1e-8, atol=1e-8)
DIAG, LOWER, INFORMATION = random_natural(0, 5, 2, (3,))
DENSE = [DenseGaussian(*natural) for natural in zip(DIAG, LOWER, INFORMATION, strict=True)]


def build(index=slice(None), **kwargs):
    return GaussMarkovChain(DIAG[index], LOWER[index][..., 1:, :, :], INFORMATION[index], **kwargs)


def test_matches_dense_gaussian():
    q, dense = build(), DENSE[1]
    assert (q.batch_shape, q.event_shape, q.has_rsample) == ((3,), (5, 2), True)
    for name in ("mean", "marginal_covariance", "cross_covariance", "log_normalizer"):
        close(getattr(q, name)[1], getattr(dense, name))
    close(q.variance[1].ravel(), np.diag(dense.covariance))
    close(q.entropy()[1], dense.entropy)
    close(q.log_prob(INFORMATION[0])[1], dense.log_prob(INFORMATION[0]))
    close(kl_divergence(q, build(0))[1], dense.kl(DENSE[0]))


def test_natural_parameters_are_kept_or_recovered():
    for q in (build(), GaussMarkovChain._from_chain(build()._chain)):
        close(q.precision_diag, DIAG)
        close(q.precision_lower, LOWER[:, 1:])
        close(q.information, INFORMATION)


def test_sample_moments():
    draws = np.asarray(build(0).sample(jax.random.key(0), (40_000,))).reshape(-1, 10)
    white = (draws - DENSE[0].mean.ravel()) @ np.linalg.cholesky(DENSE[0].precision)
    close(white.mean(0), 0, atol=0.02)
    close(np.cov(white.T), np.eye(10), atol=0.03)


def test_samples_are_reparameterised():
    def first(information):
        return GaussMarkovChain(DIAG[0], LOWER[0, 1:], information).rsample(jax.random.key(0))[0, 0]

    close(jax.jit(jax.grad(first))(INFORMATION[0]).ravel(), DENSE[0].covariance[0])


def test_arguments_broadcast():
    q = GaussMarkovChain(DIAG[0], LOWER[0, 1:], INFORMATION)
    assert q.precision_diag.shape == DIAG.shape
    close(q.mean[2], DenseGaussian(DIAG[0], LOWER[0], INFORMATION[2]).mean)


def test_plate_expands_to_independent_chains():
    with numpyro.handlers.trace() as trace, numpyro.handlers.seed(rng_seed=0):
        with numpyro.plate("trials", 3):
            x = numpyro.sample("x", build(0))
    q = trace["x"]["fn"]
    assert type(q) is GaussMarkovChain and q.batch_shape == (3,)
    assert not np.allclose(x[0], x[1])
    close(q.log_prob(x), [DENSE[0].log_prob(path) for path in np.asarray(x)])
    with pytest.raises(ValueError, match="Cannot expand"):
        q.expand((1,))


def test_passes_through_jit_and_vmap():
    q = jax.jit(jax.vmap(GaussMarkovChain))(DIAG, LOWER[:, 1:], INFORMATION)
    assert q.batch_shape == (3,)
    close(jax.jit(jax.vmap(lambda q: q.entropy()))(q), [dense.entropy for dense in DENSE])


def test_a_single_time_point():
    q = GaussMarkovChain([[[4]]], np.zeros((0, 1, 1)), [[2]])
    close([q.mean[0, 0], q.variance[0, 0]], [0.5, 0.25])
    assert q.cross_covariance.shape == (0, 1, 1)


def test_from_transitions_has_the_density_of_its_steps():
    rng = np.random.default_rng(0)
    start, matrix, offsets = rng.normal(size=(3, 2)), rng.normal(size=(2, 2)), INFORMATION[0, 1:]
    q = GaussMarkovChain.from_transitions(start, DIAG[0, 0], matrix, offsets, DIAG[0, 1:])
    x = INFORMATION[1]
    centres = np.concatenate([start[2:], x[:-1] @ matrix.T + offsets])
    residual = (x - centres)[..., None]
    expected = (residual * np.linalg.solve(DIAG[0], residual)).sum()
    close(-2 * q.log_prob(x)[2], expected + np.linalg.slogdet(2 * np.pi * DIAG[0])[1].sum())
    close(q.marginal_covariance[2, 1], matrix @ DIAG[0, 0] @ matrix.T + DIAG[0, 1])


def test_padding_influences_nothing():
    valid = np.arange(5) < np.array([[5], [3], [1]])

    def spoil(a):
        return np.where(valid.reshape(3, 5, *[1] * (a.ndim - 2)), a, np.nan)

    @jax.jit
    def run(chain, value, other):
        def terms(chain):
            q = GaussMarkovChain._from_chain(chain, valid=valid)
            return jnp.stack([q.log_prob(value), q.entropy(), kl_divergence(q, other)])

        q = GaussMarkovChain._from_chain(chain, valid=valid)
        gradient = jax.grad(lambda chain: terms(chain).sum())(chain)
        return terms(chain), gradient, q.sample(jax.random.key(0), (2,)), q.mean

    terms, gradient, draws, mean = jax.device_get(
        run(jax.tree.map(spoil, build()._chain), spoil(INFORMATION), build(0))
    )
    q, p = DENSE[1].head(3), DENSE[0].head(3)
    close(terms[:, 1], [q.log_prob(INFORMATION[1, :3]), q.entropy, q.kl(p)])
    assert all(np.isfinite(a).all() for a in (*gradient, draws, mean))
    assert (draws[:, 1, 3:] == draws[:, 1, 2:3]).all() and (draws[:, 0, 4] != draws[:, 0, 3]).all()
    close(mean[1, 4], q.mean[2])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((DIAG, LOWER, INFORMATION), r"precision_lower must have shape \(\.\.\., 4, 2, 2\)"),
        ((DIAG[..., 0], LOWER[:, 1:], INFORMATION), "precision_diag must have shape"),
        ((DIAG, LOWER[:, 1:], INFORMATION[0, 0]), "information must have shape"),
        ((DIAG[:2], LOWER[:, 1:], INFORMATION), "do not broadcast"),
        ((DIAG, 10 * LOWER[:, 1:], INFORMATION), "precision must be finite and positive definite"),
        ((DIAG, LOWER[:, 1:], np.nan * INFORMATION), "mean is not finite"),
    ],
)
def test_rejects_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        GaussMarkovChain(*arguments)


def test_rejects_bad_transitions_and_values():
    start = np.zeros((3, 2)), np.eye(2), np.eye(2)
    with pytest.raises(ValueError, match="time axis"):
        GaussMarkovChain.from_transitions(*start, np.zeros(2), np.eye(2))
    with pytest.raises(ValueError, match="covariances must be finite and positive definite"):
        GaussMarkovChain.from_transitions(*start, np.zeros((4, 2)), -DIAG[0, 1:])
    with pytest.raises(ValueError, match="value must end in"):
        build().log_prob(np.zeros((1, 2)))


def test_validation_can_be_turned_off():
    q = GaussMarkovChain(-DIAG, LOWER[:, 1:], INFORMATION, validate_args=False)
    assert np.isnan(q.mean).all()


@pytest.mark.float32
@pytest.mark.parametrize("inside_jit", [False, True])
def test_stiff_float64_parameters_survive_without_x64(inside_jit):
    length, stiffness = 1001, 1 / (0.2**2 * 0.001)
    diag, lower = np.full((length, 1, 1), 2 * stiffness), np.full((length, 1, 1), -stiffness)
    diag[[0, -1]] = stiffness
    diag[::100] += 1 / 0.7
    information = np.zeros((length, 1))
    information[::100] = np.random.default_rng(0).normal(5, 1, (11, 1)) / 0.7
    dense = DenseGaussian(diag, lower, information)

    def make():
        return GaussMarkovChain(diag, lower[1:], information)

    q = jax.jit(make)() if inside_jit else make()
    assert q.mean.dtype == jnp.float32 and not jax.config.jax_enable_x64
    close(q.mean, dense.mean, rtol=1e-6)
    close(q.marginal_covariance, dense.marginal_covariance, rtol=1e-6)
    close(q.log_prob(q.mean), dense.log_prob(dense.mean), rtol=1e-5)
