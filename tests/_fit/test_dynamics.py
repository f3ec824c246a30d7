"""Fits with bounds, grids, sums, jumps, singular noise and joined paths, beside exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.infer import Predictive, Trace_ELBO
from numpyro.infer.util import log_density
from scipy import special

from benchmarks.dynamics import singular
from numpyro_sing import (
    SING,
    ApproximationWarning,
    LinearDrift,
    SINGWarning,
    latent_sde,
    observe,
    plots,
    stack_trials,
)
from tests import kalman
from tests.fitted import KEY, assert_gaussian, run

pytestmark = pytest.mark.filterwarnings("error::numpyro_sing.SINGWarning")

TIMES = np.array([0.0, 0.5, 1.5, 2.0, 3.5, 4.0])
DATA = np.array([0.3, np.nan, 0.9, -0.2, 0.4, 1.1])


@pytest.mark.slow
def test_geometric_brownian_motion_is_the_kalman_fit_of_its_logarithm(tmp_path):
    def model(times, y=None):
        first = dist.LogNormal(jnp.zeros(1), 1.0)
        x = latent_sde(
            "x",
            lambda x, t: 0.3 * x,
            lambda x, t: 0.5 * x,
            first,
            times,
            support=constraints.positive,
            max_step=0.4,
        )
        observe("y", dist.LogNormal(jnp.log(x[:, 0]), 0.3), y)

    sing = SING(model)
    result, future = (
        run(sing, TIMES, np.exp(DATA), init_params={"x": np.ones((6, 1))}),
        np.array([5.0, 6.0]),
    )
    steps = kalman.discretize(0.0, 0.3 - 0.125, 0.5, np.diff([*TIMES, *future]))
    exact = kalman.smooth(
        [0.0], 1.0, *steps, 1.0, 0.0, 0.09, np.append(DATA, [np.nan] * 2)[:, None]
    )
    assert_allclose(result.paths["x"].mean, exact.mean[:6], atol=1e-4)
    assert_allclose(result.paths["x"].cross_covariance, exact.cross_covariance[:5], atol=1e-4)
    assert_allclose(result.log_evidence, exact.log_likelihood - np.nansum(DATA), atol=0.01)

    ahead = result.forecast(KEY, future, 1000)
    assert_gaussian(np.log(ahead["x"]), exact.mean[6:], exact.covariance[6:], 0.12)
    predicted = Predictive(model, ahead)(KEY, future)
    assert set(predicted) == {"x", "y"} and np.array_equal(predicted["x"], ahead["x"])
    guided = Predictive(model, guide=sing.guide, params=result.params, num_samples=1000)(KEY, TIMES)
    assert_gaussian(np.log(guided["x"]), exact.mean[:6], exact.covariance[:6], 0.12)
    result.save(tmp_path / "fit")
    assert_allclose(
        sing.load(tmp_path / "fit", TIMES, np.exp(DATA)).paths["x"].mean, result.paths["x"].mean
    )
    posterior = result.to_arviz(KEY, 10).posterior
    assert posterior["x"].dims[2] == "time" and posterior["x_grid"].dims[2] == "grid_time"
    assert len(plots.path(TIMES, result).lines[0].get_xdata()) == 6


A, G, JUMPS = (
    np.array([[-0.7, 0.0], [1.0, 0.0]]),
    np.array([[0.6], [0.0]]),
    np.arange(6.0)[:, None] * [0.3, 0.0],
)


def summed(drift, max_step):
    first = dist.Normal(jnp.zeros(2), jnp.array([1.0, 0.0]), validate_args=False)
    x = latent_sde("x", drift, G, first, TIMES, max_step=max_step, accumulate=(1,), jumps=JUMPS)
    observe("y", dist.Normal(x[1:, 1], 0.2), DATA[1:])


def summed_oracle(future=()):
    jumps, data = (
        np.pad(JUMPS, [(0, len(future)), (0, 0)]),
        np.array([np.nan, *DATA[1:], *[np.nan] * len(future)]),
    )
    F, _, Q = kalman.discretize(A, 0.0, G, np.diff([*TIMES, *future]))
    steps = F @ np.diag([1.0, 0.0]), np.einsum("tij,tj->ti", F, jumps[:-1]), Q
    return kalman.smooth(
        np.zeros(2), np.diag([1.0, 0.0]), *steps, [[0.0, 1.0]], 0.0, 0.04, data[:, None]
    )


@pytest.mark.medium
def test_exact_steps_with_a_sum_and_jumps_are_the_kalman_fit():
    result, exact = (
        run(SING(summed, drift=LinearDrift(A), max_step=None)),
        summed_oracle([4.5, 6.0]),
    )
    assert_allclose(result.paths["x"].mean, exact.mean[:6], atol=1e-5)
    assert_allclose(result.log_evidence, exact.log_likelihood, atol=1e-5)
    assert np.all(result.sample_posterior(KEY, 5)["x"][:, 0, 1] == 0)
    ahead = result.forecast(KEY, [4.0, 4.5, 6.0], 2000)["x"]
    assert_gaussian(ahead, exact.mean[5:], exact.covariance[5:], 0.08)


@pytest.mark.medium
def test_euler_steps_with_a_sum_and_jumps_converge_to_it():
    exact, errors = summed_oracle(), []
    for step in (0.05, 0.005):
        result = run(SING(summed, drift=lambda x, t: A @ x, max_step=step))
        errors.append(np.abs(result.paths["x"].mean - exact.mean).max())
    assert errors[1] < errors[0] / 7 and errors[1] < 0.01


@pytest.mark.medium
@pytest.mark.parametrize("nudge, noise", [(1e-7, 1.0), (0.5, 1e-9)])
def test_close_times_and_tiny_noise_lose_no_accuracy(nudge, noise):
    times, matrix = (
        np.array([0.0, 1.0, 1 + nudge, 2.0, 3.0, 4.0]),
        np.array([[0.0, 1.0], [0.0, -0.3]]),
    )

    def model():
        x = latent_sde(
            "x",
            LinearDrift(matrix),
            jnp.array([0.0, noise]),
            dist.Normal(jnp.array([500.0, 0.0]), 3.0),
            times,
        )
        observe("y", dist.Normal(x[:, 0], 0.5), 500 + DATA)

    steps = kalman.discretize(matrix, 0.0, [[0.0], [noise]], np.diff(times))
    exact = kalman.smooth(
        [500.0, 0.0], 9 * np.eye(2), *steps, [[1.0, 0.0]], 0.0, 0.25, 500 + DATA[:, None]
    )
    result = run(SING(model))
    assert_allclose(result.paths["x"].mean, exact.mean, atol=1e-4)
    assert_allclose(result.paths["x"].marginal_covariance, exact.covariance, atol=1e-4)
    assert_allclose(result.log_evidence, exact.log_likelihood, atol=1e-4)


def test_a_known_start_can_be_learned():
    def model():
        x = latent_sde(
            "x", LinearDrift(-0.5), 0.0, dist.Delta(numpyro.param("start", jnp.ones(1))), TIMES
        )
        observe("y", dist.Normal(x[:, 0], 0.3), DATA)

    decay, result = np.exp(-0.5 * TIMES) + 0 * DATA, run(SING(model))
    assert_allclose(
        result.params["start"], np.nansum(decay * DATA) / np.nansum(decay**2), atol=1e-3
    )
    assert_allclose(result.standard_errors["start"], 0.3 / np.nansum(decay**2) ** 0.5, rtol=0.02)


@pytest.mark.slow
def test_a_state_without_noise_is_corrected_to_a_bootstrap_filter():
    (times, voltage), truth = singular.neuron_data(60), (10.0, 1.5, 0.3)
    model = handlers.block(
        handlers.substitute(singular.neuron, dict(zip(singular.NEURON_PRIORS, truth, strict=True))),
        hide=list(singular.NEURON_PRIORS),
    )
    oracle = singular.neuron_filter(times, voltage)
    exact = special.logsumexp(
        [oracle(np.array(truth), jax.random.key(i)) for i in range(10)]
    ) - np.log(10)
    result = run(SING(model), times, voltage)
    assert_allclose(result.log_evidence, exact, atol=0.2)
    x = np.asarray(result.sample_posterior(KEY, 5)["x_grid"])
    moved = x[:, :-1] + singular.STEP * singular.neuron_drift(truth, x[:, :-1, 0], x[:, :-1, 1])
    assert_allclose(x[:, 1:, 0], moved[..., 0], atol=1e-9)  # no scaffold is left in the draws
    with pytest.warns(ApproximationWarning, match="little or no noise"):
        run(SING(model, num_particles=0), times, voltage)


@pytest.mark.slow
def test_paths_that_drive_each_other_and_share_an_observation_are_joined(tmp_path):
    def model(y=None):
        first, lengths = dist.Normal(jnp.zeros(1), 1.0), np.array([6, 4])
        cause = latent_sde("cause", lambda x, t: -0.2 * x, 0.5, first, TIMES, lengths=lengths)
        effect = latent_sde(
            "effect", LinearDrift(-1.0), 0.3, first, TIMES, forcing=2 * cause, lengths=lengths
        )
        observe("y", dist.Normal(effect[..., 0] + cause[..., 0], 0.2), y)

    data, sing, dt = stack_trials([DATA, DATA[:4]])[0], SING(model), np.diff(TIMES)
    result, zero, total = run(sing, data), 0 * dt, 0.0
    F = np.moveaxis([[1 - 0.2 * dt, zero], [2 * (1 - np.exp(-dt)), np.exp(-dt)]], -1, 0)
    Q = np.moveaxis([[0.25 * dt, zero], [zero, 0.045 * (1 - np.exp(-2 * dt))]], -1, 0)
    for trial, size in enumerate((6, 4)):
        exact = kalman.smooth(
            np.zeros(2),
            np.eye(2),
            F[: size - 1],
            0.0,
            Q[: size - 1],
            [[1.0, 1.0]],
            0.0,
            0.04,
            DATA[:size, None],
        )
        assert_allclose(
            result.paths["effect"].variance[trial, :size, 0], exact.covariance[:, 1, 1], atol=1e-7
        )
        assert_allclose(
            result.paths["cause"].cross_covariance[trial, : size - 1, 0, 0],
            exact.cross_covariance[:, 0, 0],
            atol=1e-7,
        )
        total += exact.log_likelihood
    assert_allclose(result.log_evidence, total, atol=1e-6)
    result.save(tmp_path / "fit")
    draws = sing.load(tmp_path / "fit", data).sample_posterior(KEY, 2000)
    assert_gaussian(
        np.concatenate([draws["cause"], draws["effect"]], -1)[:, 1, :4],
        exact.mean,
        exact.covariance,
        0.08,
    )
    assert_allclose(
        jax.jit(lambda: Trace_ELBO(4).loss(KEY, result.params, model, sing.guide, data))(),
        -total,
        atol=1e-5,
    )


@pytest.mark.slow
def test_an_automatic_grid_reaches_the_exact_fit_with_few_points(tmp_path):
    times = np.concatenate([0.2 * np.arange(10) + 40 * i for i in range(2)])
    y = np.random.default_rng(1).multivariate_normal(
        0 * times, np.exp(-0.5 * abs(times[:, None] - times)) + 0.04 * np.eye(20)
    )

    def model(y):
        x = latent_sde(
            "x", lambda x, t: -0.5 * x, 1.0, dist.Normal(jnp.zeros(1), 1.0), times, max_step="auto"
        )
        observe("y", dist.Normal(x[:, 0], 0.2), y)

    sing = SING(model)
    result = run(sing, y)
    exact = kalman.smooth(
        [0.0], 1.0, *kalman.discretize(-0.5, 0.0, 1.0, np.diff(times)), 1.0, 0.0, 0.04, y[:, None]
    )
    assert (
        np.max(np.abs(result.paths["x"].mean - exact.mean) / np.sqrt(exact.covariance[:, 0])) < 0.1
    )
    assert result.paths["x_grid"].event_shape[0] < 400
    result.save(tmp_path / "fit")
    path = sing.load(tmp_path / "fit", y).paths["x_grid"].mean
    assert np.isfinite(log_density(result.gridded_model(), (y,), {}, {"x_grid": path})[0])


@pytest.mark.medium
@pytest.mark.parametrize(
    "drift, times",
    [
        (lambda x, t: -0.5 * x, np.append(0.1 * np.arange(99), 30.0)),
        (lambda x, t: 20 * jnp.cos(2 * np.pi * t) + 0 * x, np.arange(100.0)),
    ],
    ids=["one long step", "a forcing in step with the grid"],
)
def test_the_grid_check_sees(drift, times):
    def model():
        x = latent_sde("x", drift, 1.0, dist.Normal(jnp.zeros(1), 1.0), times)
        observe("y", dist.Normal(x[:, 0], 0.2), np.zeros(100))

    with pytest.warns(ApproximationWarning, match="'x': the time grid is too coarse.*max_step"):
        result = run(SING(model))
    if times[-1] == 30:  # and the forecast does not take that step
        assert_allclose(result.forecast(KEY, [130.0], 2000)["x"].std(), 1.0, rtol=0.08)


@pytest.mark.medium
def test_a_root_of_a_state_near_zero_recommends_support():
    def model():
        first = dist.Normal(jnp.full(1, 0.02), 0.05)
        x = latent_sde(
            "x", lambda x, t: 0.02 - x, lambda x, t: 0.5 * jnp.sqrt(x), first, 0.1 * np.arange(40)
        )
        observe("y", dist.Normal(x[:, 0], 0.1), np.zeros(40))

    with pytest.raises((ValueError, SINGWarning), match="support=constraints.positive"):
        run(SING(model))


@pytest.mark.slow
def test_every_draw_of_a_spiking_neuron_follows_its_readings():
    """A full step to a rare value of the hyperparameters can throw the guiding chain far off."""
    times, voltage = singular.neuron_data()
    with pytest.warns(ApproximationWarning, match="too coarse"):
        result = run(SING(singular.neuron), times, voltage)
    draws = result.sample_posterior(0, 1000)
    assert np.sqrt(np.mean((draws["x"][..., 0] - voltage) ** 2, 1)).max() < 0.13
