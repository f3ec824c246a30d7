import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import Trace_ELBO
from scipy import stats

from benchmarks import models, tasks
from numpyro_sing import (
    SING,
    ApproximationWarning,
    LinearDrift,
    SINGWarning,
    latent_sde,
    metrics,
    observe,
)

KEY = jax.random.key(0)
pytestmark = pytest.mark.filterwarnings("error::numpyro_sing.SINGWarning")


@pytest.mark.slow
def test_place_cells_reach_the_best_optimum_even_from_a_misleading_start():
    warnings.filterwarnings("ignore", ".*several modes")  # short trials begin ambiguously
    task = tasks.place_cells(num_trials=4, num_steps=400)
    model, args = models.known(task, 3.0)
    sing = SING(model)
    best = sing.run(KEY, 100, *args, init_params={"x": task.paths}, progress_bar=False)
    for start in (None, {"x": -task.paths}):
        result = sing.run(KEY, 200, *args, init_params=start, progress_bar=False)
        assert result.losses[-1] < best.losses[-1] + 3
        later = result.paths["x"].mean[:, 150:]
        assert metrics.latents_rmse(later, task.paths[:, 150:]) < 0.25


@pytest.mark.slow
def test_a_chaotic_system_in_eight_dimensions():
    task = tasks.embedded_lorenz(8, num_trials=2, num_steps=300)
    model, args = models.known(task, 1.0)
    result = SING(model).run(KEY, 20, *args, progress_bar=False)
    errors = (result.paths["x"].mean - task.paths) / np.sqrt(result.paths["x"].variance)
    assert_allclose(errors.std(), 1, atol=0.15)


@pytest.mark.slow
def test_a_double_well_seen_through_its_square_is_flagged():
    def model(times, y):
        x = latent_sde("x", lambda x, t: 2 * (x - x**3), 0.4, dist.Normal(jnp.zeros(1), 1.0), times)
        observe("y", dist.Normal(x[:, 0] ** 2, 0.2), y)

    args = 0.05 * np.arange(60), np.ones(60)
    with pytest.warns(ApproximationWarning, match="'x': the posterior has several modes"):
        bound = SING(model, num_particles=0).run(KEY, 100, *args, progress_bar=False)
    assert bound.diagnostics.ambiguous["x"].all()
    result = SING(model).run(KEY, 100, *args, progress_bar=False)
    assert_allclose(np.mean(result.sample_posterior(KEY, 400)["x"] > 0), 0.5, atol=0.1)
    assert_allclose(result.diagnostics.gap, np.log(2), atol=0.35)


@pytest.mark.medium
def test_a_coarse_grid_warns_with_a_step_that_does_not():
    def model(times, y):
        x = latent_sde("x", lambda x, t: -8 * x, 1.0, dist.Normal(jnp.zeros(1), 1.0), times)
        observe("y", dist.Normal(x[:, 0], 0.1), y)

    sing, y = SING(model), np.zeros(30)
    with pytest.warns(ApproximationWarning, match="'x': the time grid is too coarse") as caught:
        sing.run(KEY, 10, 0.2 * np.arange(30), y, progress_bar=False)
    step = float(re.search(r"max_step=(\S+)", str(caught[0].message))[1])
    assert 0.005 < step < 0.06
    assert sing.run(KEY, 10, step * np.arange(30), y, progress_bar=False).converged


@pytest.mark.slow
def test_noise_that_follows_the_state_warns_only_where_it_matters():
    def model(times, y, error):
        x = latent_sde(
            "x",
            lambda x, t: 0 * x,
            lambda x, t: 0.5 * x,
            dist.LogNormal(jnp.full(1, 2.0), 0.1),
            times,
        )
        observe("y", dist.Normal(x[:, 0], error), y)

    sing, times, y = SING(model, num_particles=0), 0.01 * np.arange(400), np.full(400, 7.0)
    assert_allclose(
        sing.run(KEY, 100, times, y, 0.1, progress_bar=False).paths["x"].mean, 7, atol=0.02
    )
    with pytest.warns(ApproximationWarning, match="'x': the diffusion depends on the state"):
        sing.run(
            KEY, 100, times, np.where(np.arange(400) % 399, np.nan, y), 0.1, progress_bar=False
        )


@pytest.mark.slow
def test_a_positive_state_that_reaches_zero_points_to_the_log_transform():
    def model(counts, start):
        x = latent_sde(
            "x", LinearDrift(0.0), 1.0, dist.Normal(jnp.full(1, start), 1.0), np.arange(20.0)
        )
        observe("counts", dist.Poisson(x[:, 0]), counts)

    sing = SING(model)
    with pytest.raises(ValueError, match="'counts'.*log scale"):
        sing.run(KEY, 100, np.ones(20), 0.0, progress_bar=False)
    with pytest.warns(SINGWarning, match="log scale"):
        sing.run(KEY, 100, np.ones(20), 3.0, progress_bar=False)


@pytest.mark.medium
def test_a_heavy_tailed_initial_state_yields_to_the_data():
    def model(y):
        x = latent_sde("x", LinearDrift(0.0), 1.0, dist.Cauchy(jnp.zeros(1), 0.1), np.arange(2.0))
        observe("y", dist.Normal(x[:, 0], 0.5), y)

    grid = np.linspace(-5, 15, 4001)
    weights = (
        stats.cauchy(0, 0.1).pdf(grid)
        * stats.norm(grid, 0.5).pdf(6.0)
        * stats.norm(grid, 1.25**0.5).pdf(7.0)
    )
    result = SING(model).run(KEY, 50, np.array([6.0, 7.0]), progress_bar=False)
    assert_allclose(result.paths["x"].mean[0, 0], weights @ grid / weights.sum(), atol=0.01)
    assert_allclose(-result.losses[-1], np.log(weights.sum() * 0.005), atol=0.01)


@pytest.mark.slow
def test_the_guide_of_ragged_nonlinear_trials_has_the_reported_elbo():
    def model(times, counts, lengths):
        initial = dist.Normal(jnp.zeros(2), 1.0)
        drift = lambda x, t: jnp.array([x[1], -jnp.sin(x[0])])  # noqa: E731
        x = latent_sde("x", drift, jnp.array([0.3, 0.6]), initial, times, lengths=lengths)
        observe("counts", dist.Poisson(jnp.exp(1 + x[..., 0])), counts)

    counts = np.random.default_rng(0).poisson(3.0, (2, 30)).astype(float)
    garbage, counts[1, 10:] = counts.copy(), np.nan
    sing, args = SING(model), (0.1 * np.arange(30), counts, np.array([30, 10]))
    result = sing.run(KEY, 50, *args, progress_bar=False)
    loss = jax.jit(lambda: Trace_ELBO(4000).loss(KEY, result.params, model, sing.guide, *args))()
    assert_allclose(loss, result.losses[-1], atol=0.05)
    with pytest.warns(ApproximationWarning, match="past the `lengths`"):
        padded = sing.run(KEY, 50, args[0], garbage, args[2], progress_bar=False)
    assert_allclose(padded.losses[-1], result.losses[-1], atol=1e-5)
