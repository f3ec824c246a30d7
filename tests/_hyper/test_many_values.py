"""The search over more hyperparameters than one matrix of curvature is worth."""

import functools
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro.distributions import constraints
from scipy import stats

from benchmarks import models, poisson_em, tasks
from numpyro_sing import (
    SING,
    ApproximationWarning,
    ConvergenceWarning,
    LinearDrift,
    latent_sde,
    observe,
    pca_loadings,
)
from numpyro_sing._hyper.collapsed import weighted_batches
from numpyro_sing._hyper.stopping import gain_left, is_spent
from numpyro_sing._model import Minibatch
from tests.fixtures import make_adam_fit

KEY, EYE, WIDTH = jax.random.key(0), np.eye(2), 0.1
pytestmark = pytest.mark.filterwarnings("error::numpyro_sing.SINGWarning")


def simulated():
    """Counts of a rotation in 14 trials, whose rates differ twentyfold between 30 neurons."""
    random, x = np.random.default_rng(0), np.zeros((14, 30, 2))
    x[:, 0] = random.normal(size=(14, 2))
    for i in range(1, 30):
        x[:, i] = x[:, i - 1] @ [[0.9, 0.3], [-0.3, 0.9]] + 0.3 * random.normal(size=(14, 2))
    rates = np.exp(x @ random.normal(0, 0.5, (2, 30)) + np.linspace(-2, 1, 30))
    return random.poisson(rates).astype(float)


COUNTS = simulated()
LOADINGS, OFFSET, SCORES = pca_loadings(COUNTS, 2, family="poisson", smooth=2)


def recording(y, clock=1.0, unit=1.0, batch_size=None):
    """Times are ``clock`` times larger, and states ``unit`` times, with the start to match."""
    drift = LinearDrift(numpyro.param("A", -EYE / clock))
    lower = functools.partial(numpyro.param, constraint=constraints.lower_cholesky)
    noise, spread = lower("L", unit * (2 / clock) ** 0.5 * EYE), lower("S", unit * EYE)
    first = dist.MultivariateNormal(numpyro.param("m", np.zeros(2)), scale_tril=spread)
    c, d = numpyro.param("C", LOADINGS / unit), numpyro.param("d", OFFSET)
    with numpyro.plate("trials", len(y), subsample_size=batch_size):
        x = latent_sde("x", drift, noise, first, clock * WIDTH * np.arange(y.shape[1]))
        observe("y", dist.Poisson(jnp.exp(x @ c.T + d)).to_event(2), numpyro.subsample(y, 2))


@functools.cache
def fit(**options):
    sing = SING(recording, num_particles=0, **options)
    return sing, sing.run(KEY, 200, COUNTS, progress_bar=False)


@pytest.mark.medium
def test_a_recording_reaches_the_optimum_of_em_and_never_loses_ground():
    step = np.exp(-WIDTH) * EYE
    start = poisson_em.System(step, EYE - step @ step, np.zeros(2), EYE, np.c_[LOADINGS, OFFSET])
    system, losses, _ = poisson_em.fit(COUNTS, start, np.asarray(SCORES), 500)
    result = fit()[1]
    assert result.converged and len(result.losses) < 120
    assert_allclose(result.losses[-1], losses[-1], atol=1.0)
    assert np.diff(result.losses).max() < 1e-3
    rates = np.log(np.linalg.eigvals(system.matrix)) / WIDTH
    ours = np.linalg.eigvals(result.params["A"])
    assert_allclose(np.sort_complex(ours), np.sort_complex(rates), atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("units", [{"clock": 1e3}, {"clock": 1e-3}, {"unit": 50.0}, {"unit": 0.02}])
def test_the_search_is_the_same_in_any_units(units):
    usual, other = fit()[1].losses, fit(**units)[1].losses
    assert_allclose(other[-1], usual[-1], atol=1.0)
    near = [np.argmax(losses < usual[-1] + 0.1) for losses in (usual, other)]
    assert 0 < near[1] <= near[0] + 10


@pytest.mark.slow
def test_minibatches_that_do_not_divide_the_trials_give_the_same_fit():
    whole, batched = fit()[1], fit(batch_size=4)[1]
    assert batched.converged
    assert_allclose(batched.losses[-1], whole.losses[-1], atol=1.0)
    assert_allclose(batched.losses[:3], whole.losses[:3], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"batch_size": 4}])
def test_a_compiled_update_takes_the_same_steps(options):
    sing, found = fit(**options)[0], []
    for update in sing.update, jax.jit(sing.update):
        state, losses = sing.init(KEY, COUNTS), []
        for _ in range(8):
            state, loss = update(state, COUNTS)
            losses.append(float(loss))
        found.append(losses)
    assert_allclose(*found, atol=0.05)
    assert found[0][-1] < found[0][0] - 10


@pytest.mark.medium
def test_a_saved_search_goes_on(tmp_path):
    sing, whole = fit()
    with pytest.warns(match="converge"):
        sing.run(KEY, 3, COUNTS, progress_bar=False).save(tmp_path / "fit")
    loaded = sing.load(tmp_path / "fit", COUNTS)
    resumed = sing.run(KEY, 200, COUNTS, init_state=loaded.state, progress_bar=False)
    assert resumed.losses[0] <= loaded.losses[-1] + 1e-3
    assert_allclose(resumed.losses[-1], whole.losses[-1], atol=1.0)


@pytest.mark.medium
@pytest.mark.parametrize("version", [1, 2])
def test_a_fit_that_a_release_learned_by_adam_opens_and_goes_on(version):
    file = Path(make_adam_fit.__file__).with_name(f"fit_v{version}_adam.npz")
    sing, y = SING(make_adam_fit.batched_model), make_adam_fit.READINGS
    loaded = sing.load(file, y)
    for name, value in json.loads(file.with_suffix(".json").read_text()).items():
        assert_allclose(make_adam_fit.figures(loaded)[name], value, rtol=1e-9)
    resumed = sing.run(KEY, 100, y, init_state=loaded.state, progress_bar=False)
    whole = SING(make_adam_fit.batched_model, batch_size=None).run(KEY, 100, y, progress_bar=False)
    assert_allclose(resumed.losses[-1], whole.losses[-1], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("centred", [True, False])
def test_many_loadings_with_a_learned_prior_match_the_posterior_given_the_path(centred):
    """The data say as much as the prior, so the joint mode is far from the posterior."""
    random, times = np.random.default_rng(1), np.arange(30.0)
    path = random.normal(size=(30, 2))
    y = path @ random.normal(0, 0.2, (2, 300)) + random.normal(size=(30, 300))

    def model():
        scale = numpyro.sample("scale", dist.HalfNormal(1.0))
        prior = dist.Normal(0.0, scale if centred else 1.0).expand((300, 2)).to_event(2)
        c = numpyro.sample("C", prior) * (1.0 if centred else scale)
        x = latent_sde("x", LinearDrift(-EYE), 1.0, dist.Normal(np.zeros(2), 1.0), times)
        observe("path", dist.Normal(x, 1e-3), path)
        observe("y", dist.Normal(x @ c.T, 1.0), y)

    with pytest.warns(ApproximationWarning, match="601 sampled values"):
        result = SING(model, num_particles=0).run(KEY, 300, progress_bar=False)
    assert result.converged and np.diff(result.losses).max() < 1e-3

    scales = np.linspace(0.1, 0.3, 41)
    laws = (stats.multivariate_normal(cov=s**2 * path @ path.T + np.eye(30)) for s in scales)
    best = scales[np.argmax([law.logpdf(y.T).sum() for law in laws])]
    covariance = np.linalg.inv(path.T @ path + EYE / best**2)
    draws = result.sample_posterior(KEY, 1000)
    c = draws["C"] * (1.0 if centred else draws["scale"][:, None, None])
    sd = np.sqrt(np.diag(covariance))
    assert_allclose(draws["scale"].mean(), best, rtol=0.08)
    assert np.abs((c.mean(0) - y.T @ path @ covariance) / sd).mean() < 0.12
    assert_allclose(c.std(0).mean(0), sd, rtol=0.08)


@given(st.integers(2, 40), st.integers(1, 40))
def test_weighted_batches_count_every_trial_once(total, size):
    size = min(size, total)
    trials, weights = weighted_batches(Minibatch("trials", total=total, size=size))
    counted = np.bincount(trials.ravel(), np.repeat(weights * total / size, size))
    assert_allclose(counted, np.ones(total), atol=1e-12)


@given(st.floats(0.8, 0.97), st.floats(1.0, 1e4))
def test_the_gain_left_of_a_geometric_search_is_not_underrated(ratio, gap):
    values = -gap * ratio ** np.arange(40)
    assert gain_left(values) >= -0.99 * values[-1]


def test_a_steady_climb_is_never_spent_and_a_level_one_is():
    assert not is_spent(0.5 * np.arange(200), 1500)
    assert not is_spent(np.zeros(5), 1500)
    assert is_spent(np.minimum(np.arange(60), 10), 1500)


@pytest.mark.slow
def test_an_output_noise_survives_a_half_learned_drift():
    task = tasks.stochastic_lorenz(seed=0, num_trials=8)
    model, args = models.unknown(task, "neural", hidden=(32,))
    with pytest.warns(ConvergenceWarning, match="took all 250 steps"):
        result = SING(model, num_particles=0).run(KEY, 250, *args, progress_bar=False)
    assert np.min(result.params["noise"]) > 0.05 * task.parameters["noise_variance"] ** 0.5
