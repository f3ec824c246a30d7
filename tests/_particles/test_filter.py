"""The filter's estimates and paths, against Kalman and grid filters."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.correction import cases
from benchmarks.exact import forward_backward, moments
from numpyro_sing import SING, latent_sde, observe
from numpyro_sing._jax import mirrored_normals, stream
from numpyro_sing._particles import Filters, Reference, Tuning
from numpyro_sing._particles.algebra import positive_root, square, whitener
from numpyro_sing._particles.filter import ancestors
from numpyro_sing._particles.quadratics import hessian_of, stencil
from numpyro_sing._paths import solve
from tests import fitted, kalman


def runs_at(fit, particles, share, count, steps=0):
    chains = solve(fit.problem, {}, fit.chains, 0.0, steps).chains
    return Filters(fit.problem, Tuning(particles, share), Reference.of(chains)).run({}, count, 0)


def assert_unbiased(logs, exact):
    ratios = np.exp(logs - exact)
    error = ratios.std() / len(ratios) ** 0.5
    assert 0 < error < 0.03 and abs(ratios.mean() - 1) < 3.5 * error


@pytest.mark.medium
def test_ragged_linear_trials_have_the_kalman_likelihood_and_paths():
    oracles = [fitted.ragged_oracle(*trial) for trial in zip(*fitted.ragged_trials(), strict=True)]
    exact, fit = sum(o.log_likelihood for o in oracles), fitted.ragged()[1]._fit
    runs = runs_at(fit, 16, 0.0, 16)
    assert_allclose(runs.surrogate, exact, rtol=1e-10)
    assert_allclose(runs.totals, exact, atol=1e-5)
    runs = runs_at(fit, 16, 0.3, 8000)
    assert_unbiased(runs.totals, exact)
    paths = runs.paths["x"]
    for own, oracle in zip(paths.swapaxes(0, 1), oracles, strict=True):
        fitted.assert_gaussian(own[:, : len(oracle.mean)], oracle.mean, oracle.covariance, 0.1)
    assert np.all(paths[:, 1, 5:] == paths[:, 1, 4:5])


@pytest.mark.medium
def test_many_states_with_euler_steps_and_wide_noise_have_no_variance():
    random, times = np.random.default_rng(0), 0.1 * np.arange(6)
    matrix, noise, y = (random.normal(size=shape) for shape in ((7, 7), (7, 9), (6, 7)))

    def model():
        x = latent_sde("x", lambda x, t: matrix @ x, noise, dist.Normal(jnp.zeros(7)), times)
        observe("y", dist.Normal(x), y)

    steps = np.eye(7) + 0.1 * matrix, np.zeros(7), 0.1 * noise @ noise.T
    exact = kalman.smooth(
        np.zeros(7), np.eye(7), *(np.stack([a] * 5) for a in steps), np.eye(7), 0.0, np.eye(7), y
    )
    assert_allclose(
        runs_at(fitted.run(SING(model))._fit, 4, 0.0, 4).totals, exact.log_likelihood, atol=1e-5
    )


@pytest.mark.medium
def test_a_hard_model_has_the_grid_filters_likelihood_whatever_guides_it():
    y, push = np.array([0.8, np.nan, -1.1, 6.0, np.nan, np.nan, 0.9, 1.2]), np.linspace(-1, 1, 8)

    def drift(x, t, u):
        return 2 * (x - x**3) / (1 + x**2) + u

    def noise(x, t, u):
        return 0.8 + 0.4 * jnp.tanh(x)

    def model():
        first = dist.Uniform(jnp.full(1, -3.0), 2.0)
        x = latent_sde("x", drift, noise, first, 0.2 * np.arange(8), inputs=push[:, None])
        observe("y", dist.StudentT(2.0, x[:, 0], 0.3), y)

    z = np.arange(-5.995, 6, 0.01)
    seen = np.nan_to_num(stats.t.pdf(y[:, None], 2.0, z, 0.3), nan=1.0)

    def move(i):
        after, sd = z + 0.2 * drift(z, 0, push[i]), 0.2**0.5 * np.asarray(noise(z, 0, 0))
        return 0.01 * stats.norm.pdf(z, after[:, None], sd[:, None])

    marginals, exact = forward_backward(0.01 * stats.uniform.pdf(z, -3, 5), move, seen)
    sing = SING(model)
    sing.init(fitted.KEY)
    for steps in (0, 50):
        runs = runs_at(sing.guide.latest, 128, 0.1, 3000, steps)
        assert_unbiased(runs.totals, exact)
    (mean, sd), paths = moments(marginals, z), runs.paths["x"][:, 0, :, 0]
    assert_allclose((paths.mean(0) - mean) / sd, 0, atol=0.1)
    assert_allclose(paths.std(0), sd, rtol=0.15)


@pytest.mark.medium
@given(weights=st.lists(st.floats(0, 1), min_size=6, max_size=6).filter(lambda w: sum(w) > 0.01))
def test_resampling_gives_each_particle_its_share_of_copies(weights):
    offsets = (np.arange(200) + 0.5) / 200
    parents = ancestors(jnp.tile(jnp.array(weights)[:, None], 200), offsets)
    copies = np.bincount(np.ravel(parents), minlength=6) / 200
    assert_allclose(copies, 6 * np.array(weights) / sum(weights), atol=0.011)


def test_the_cheap_normals_are_normal_and_independent_between_streams():
    seed = np.array([1, 2], np.uint32)
    draws = np.asarray(
        jax.vmap(lambda i: mirrored_normals(stream(seed, i), (100,)))(np.arange(2000))
    )
    assert np.all(draws[:, ::2] == -draws[:, 1::2])
    draws = draws[:, ::2]
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    assert abs(np.mean(draws[1:] * draws[:-1])) < 0.01 > abs(np.mean(draws[:, 1:] * draws[:, :-1]))


@pytest.mark.medium
@given(seed=st.integers(0, 99), size=st.sampled_from([1, 3, 10]), rank=st.integers(1, 10))
def test_small_matrices_factorise_as_in_numpy_whatever_their_rank(seed, size, rank):
    half = np.random.default_rng(seed).normal(size=(4, size, rank))
    matrices = half @ half.swapaxes(1, 2)
    leading = jnp.moveaxis(matrices, 0, -1)
    assert_allclose(square(positive_root(leading)), leading, atol=1e-6)
    whiten, log_volume = whitener(leading + np.eye(size)[..., None])
    root = np.linalg.cholesky(matrices + np.eye(size))
    assert_allclose(np.moveaxis(whiten, -1, 0), np.linalg.inv(root), atol=1e-10)
    assert_allclose(log_volume, -np.linalg.slogdet(root)[1], atol=1e-10)


@given(seed=st.integers(0, 99))
def test_the_root_of_an_indefinite_matrix_stays_within_its_diagonal(seed):
    half = np.random.default_rng(seed).normal(size=(3, 3, 4))
    matrices = half + half.swapaxes(0, 1)
    found = np.einsum("iin->in", square(positive_root(jnp.asarray(matrices))))
    assert_allclose(found, np.einsum("iin->in", matrices).clip(0), atol=1e-12)


@pytest.mark.parametrize("dim", [1, 2, 5])
def test_a_stencil_recovers_a_quadratic(dim):
    random, (nodes, projection) = np.random.default_rng(0), stencil(dim)
    slope, bend = random.normal(size=dim), np.cov(random.normal(size=(dim, 9))).reshape(dim, dim)
    found = projection @ (2 + nodes @ slope + 0.5 * np.sum(nodes @ bend * nodes, 1))
    assert_allclose(found[: dim + 1], [2 + np.trace(bend) / 2, *slope])
    assert_allclose(hessian_of(found, dim), bend)


@functools.cache
def binary_filters():
    """Made ready for values near one centre, and a function from log σ to lanes of values."""
    case = cases.CASES["binary"]
    times, random = case.times[:600], np.random.default_rng(0)
    args = cases.arguments(case, times, cases.simulate(case, case.truth, times, random)[1])
    fit = fitted.run(SING(cases.make_model(case, priors=False), num_particles=0), *args)._fit

    def lanes(log_sigma):
        size = len(log_sigma)
        return {"log_k": np.full(size, -1.5), "log_sigma": np.array(log_sigma), "c": np.zeros(size)}

    filters = Filters(fit.problem, Tuning(32, 0.03), Reference.of(fit.chains), most_lanes=4)
    exact = cases.grid_filter(case, times, args[-1])
    return filters.moved(lanes([0.3]), lanes([0.25, 0.35]), random), lanes, exact


@pytest.mark.medium
def test_a_lane_far_from_the_reference_is_still_well_guided():
    filters, lanes, exact = binary_filters()
    errors = filters.run(lanes([1.0]), 128, 0).totals - exact(np.array([-1.5, 1.0, 0.0]))[0]
    assert errors.var() < 0.7 and abs(np.log(np.exp(errors).mean())) < 0.25


@pytest.mark.medium
def test_a_surrogate_for_differences_does_not_depend_on_a_lanes_neighbours():
    filters, lanes, _ = binary_filters()
    values = lanes([0.4] * 7 + [2.5])
    assert np.ptp(filters.surrogate(values, 8)[:7]) > 1e-6
    assert np.ptp(filters.surrogate(values, 8, differenced=True)[:7]) < 1e-9
