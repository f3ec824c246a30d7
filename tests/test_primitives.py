"""One model, unchanged, under NumPyro's own inference."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoMultivariateNormal
from numpyro.infer.util import log_density
from scipy import stats

from numpyro_sing import LatentSDEReparam, LinearDrift, latent_sde, observe
from tests import kalman

nan = np.nan
TIMES = np.array([[0.0, 0.5, 1.5, 2.0], [1.0, 1.4, nan, nan]])
DATA = np.array([[0.8, nan, -0.4, 0.3], [-1.2, -0.5, nan, nan]])
LENGTHS = np.array([4, 2])
REAL = ~np.isnan(TIMES)
KEY = jax.random.key(0)


def model(data=None, method="euler"):
    with numpyro.plate("trials", 2):
        initial = dist.Normal(jnp.zeros(1), 1.0)
        drift = LinearDrift(-0.5, 0.3)
        x = latent_sde("x", drift, 0.8, initial, TIMES, lengths=LENGTHS, method=method)
        observe("y", dist.Normal(x[..., 0], 0.5).to_event(1), data)


def oracle(data, method="euler"):
    """The means and sds at the real points, and the log-likelihood."""
    fits = []
    for times, y, length in zip(TIMES, data, LENGTHS, strict=True):
        dt = np.diff(times[:length])[:, None, None]
        steps = 1 - 0.5 * dt, 0.3 * dt[:, 0], 0.64 * dt
        steps = kalman.discretize(-0.5, 0.3, 0.8, dt[:, 0, 0]) if method == "exact" else steps
        fits.append(kalman.smooth([0.0], 1.0, *steps, 1.0, 0.0, 0.25, y[:length, None]))
    mean = np.concatenate([fit.mean.ravel() for fit in fits])
    variance = np.concatenate([fit.covariance.ravel() for fit in fits])
    return mean, np.sqrt(variance), sum(fit.log_likelihood for fit in fits)


def assert_moments(draws, mean, sd, tolerance):
    standard = (np.asarray(draws)[:, REAL].reshape(len(draws), -1) - mean) / sd
    assert_allclose(standard.mean(0), 0, atol=tolerance)
    assert_allclose(standard.std(0), 1, atol=tolerance)


def nuts(model, *args):
    def run(key):
        mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=4000, progress_bar=False)
        mcmc.run(key, *args)
        return mcmc.get_samples()

    return jax.jit(run)(KEY)


def test_predictive_draws_from_the_prior():
    mean, sd, _ = oracle(DATA * nan)
    draws = jax.jit(Predictive(model, num_samples=10_000))(KEY)
    assert_moments(draws["x"], mean, sd, 0.04)
    assert_moments(draws["y"], mean, np.hypot(sd, 0.5), 0.04)


@pytest.mark.medium
def test_svi_reaches_the_posterior_and_the_evidence():
    mean, sd, evidence = oracle(DATA)

    def run(key):
        guide = AutoMultivariateNormal(model)
        optim = numpyro.optim.Adam(lambda step: 0.05 / (1 + step / 100))
        fit = SVI(model, guide, optim, Trace_ELBO(16)).run(key, 3000, DATA, progress_bar=False)
        return fit.losses, guide.sample_posterior(key, fit.params, sample_shape=(10_000,))

    losses, draws = jax.jit(run)(KEY)
    assert_allclose(-losses[-1000:].mean(), evidence, atol=0.08)
    assert_moments(draws["x"], mean, sd, 0.08)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "config"),
    [("euler", {}), ("exact", {"x": LatentSDEReparam()})],
    ids=["centred", "not"],
)
def test_nuts_reaches_the_posterior(method, config):
    draws = nuts(handlers.reparam(model, config), DATA, method)
    assert_moments(draws["x"], *oracle(DATA, method)[:2], 0.1)
    np.testing.assert_array_equal(draws["x"][:, 1, 3], draws["x"][:, 1, 1])


@pytest.mark.medium
def test_nuts_respects_a_constrained_first_state():
    def positive():
        latent_sde("x", lambda x, t: -x, 1.0, dist.Exponential(jnp.ones(1)), [0.0, 0.9])

    paths = np.asarray(nuts(positive)["x"][..., 0])
    assert paths[:, 0].min() > 0
    assert_allclose(np.quantile(paths[:, 0], [0.25, 0.5]), stats.expon.ppf([0.25, 0.5]), atol=0.07)
    assert_allclose([paths[:, 1].mean(), paths[:, 1].var()], [0.1, 0.91], atol=0.1)


def test_the_noncentred_density_is_the_centred_one_times_the_jacobian():
    def nonlinear():
        noise = lambda x, t: jnp.array([[1 + x[0] ** 2, 0.0], [0.3, 0.5]])  # noqa: E731
        x = latent_sde(
            "x", lambda x, t: jnp.sin(x[::-1]), noise, dist.Normal(jnp.zeros(2)), TIMES[0]
        )
        observe("y", dist.Normal(x[:, 0]), DATA[0])

    def noncentred(z):
        values = {"x_initial": z[0], "x_noise": z[1:]}
        reparametrised = handlers.reparam(nonlinear, {"x": LatentSDEReparam()})
        total, sites = log_density(reparametrised, (), {}, values)
        return sites["x"]["value"], (sites["x"]["value"], total)

    z = np.random.default_rng(0).normal(size=(4, 2))
    jacobian, (path, total) = jax.jit(jax.jacfwd(noncentred, has_aux=True))(z)
    centred = jax.jit(lambda: log_density(nonlinear, (), {}, {"x": path})[0])()
    assert_allclose(total, centred + np.linalg.slogdet(np.reshape(jacobian, (8, 8)))[1])


def test_reparam_refuses_other_sites():
    with pytest.raises(ValueError, match="Site 'y' is not an unobserved latent_sde.*Remove"):
        handlers.seed(handlers.reparam(model, {"y": LatentSDEReparam()}), 0)(DATA)
