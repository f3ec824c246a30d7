import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

from benchmarks import models, tasks
from numpyro_sing import SING, ConvergenceWarning, LinearDrift, latent_sde, observe
from tests import kalman

KEY = jax.random.key(0)


def moments(sing, state):
    """The chain that the guide samples the path from."""
    guide = numpyro.handlers.substitute(
        numpyro.handlers.seed(sing.guide, 0), sing.get_params(state)
    )
    chain = numpyro.handlers.trace(guide).get_trace()["x"]["fn"]
    return chain


@pytest.mark.medium
@pytest.mark.parametrize("parallel", [False, True])
def test_one_plain_update_is_the_kalman_smoother(parallel):
    task = tasks.linear(num_trials=2)
    model, args = models.known(task, 3.0)
    sing = SING(model, step_size=1.0, parallel=parallel)
    state, loss = sing.update(sing.init(KEY, *args), *args)
    chain, truth, total = moments(sing, state), task.parameters, 0.0
    for trial, y in enumerate(task.observations):
        transition = np.eye(2) + 0.001 * truth["matrix"], 0.0, 0.001 * np.eye(2)
        outputs = truth["loadings"], truth["offset"], 0.35 * np.eye(10)
        exact = kalman.smooth(np.zeros(2), 3 * np.eye(2), *transition, *outputs, y)
        assert_allclose(chain.mean[trial], exact.mean, atol=1e-8)
        assert_allclose(chain.marginal_covariance[trial], exact.covariance, atol=1e-10)
        assert_allclose(chain.cross_covariance[trial], exact.cross_covariance, atol=1e-10)
        total += exact.log_likelihood
    assert_allclose([-loss, -sing.evaluate(state, *args)], total, atol=1e-6, rtol=0)


def pendulum(x, t):
    return jnp.array([x[1], -jnp.sin(x[0]) - 0.3 * x[1] + t])


def noise(x, t):
    return jnp.array([[0.5, 0.0], [0.2, 0.4 + 0.1 * jnp.tanh(x[0])]])


def swinging(times, counts):
    x = latent_sde("x", pendulum, noise, dist.StudentT(8, jnp.zeros(2), 0.7), times)
    observe("counts", dist.Poisson(jnp.exp(1 + x[:, 0])), counts)


@pytest.mark.medium
def test_one_update_is_the_papers():
    """The oracle differentiates in the mean parameters, with 2D-dimensional pair integrals."""
    times, counts, rho = np.array([0.0, 0.1, 0.35, 0.5]), np.array([2.0, np.nan, 5.0, 1.0]), 0.4
    sing = SING(swinging, step_size=rho, expectation="gauss_hermite", num_nodes=16)
    state = sing.init(KEY, times, counts)
    for _ in range(3):
        state, _ = sing.update(state, times, counts)
    old = moments(sing, state)
    new = moments(sing, sing.update(state, times, counts)[0])

    points, weights = np.polynomial.hermite_e.hermegauss(12)

    def expect(function, mean, second):
        index = np.indices((12,) * len(mean)).reshape(len(mean), -1).T
        states = mean + points[index] @ jnp.linalg.cholesky(second - jnp.outer(mean, mean)).T
        return (weights / weights.sum())[index].prod(1) @ jax.vmap(function)(states)

    def expected_log_joint(first, second, cross):
        total = expect(lambda x: dist.StudentT(8, 0, 0.7).log_prob(x).sum(), first[0], second[0])
        for i in np.flatnonzero(np.isfinite(counts)):
            total += expect(
                lambda x, i=i: dist.Poisson(jnp.exp(1 + x[0])).log_prob(counts[i]),
                first[i],
                second[i],
            )
        for i, dt in enumerate(np.diff(times)):

            def transition(pair, dt=dt, t=times[i]):
                x, root = pair[:2], noise(pair[:2], t) * dt**0.5
                white = (pair[2:] - x - dt * pendulum(x, t)) @ jnp.array(
                    [[root[1, 1], -root[1, 0]], [0, root[0, 0]]]
                )
                return -0.5 * jnp.sum((white / (root[0, 0] * root[1, 1])) ** 2) - jnp.log(
                    root[1, 1]
                )

            joint = jnp.block([[second[i], cross[i].T], [cross[i], second[i + 1]]])
            total += expect(transition, first[i : i + 2].ravel(), joint)
        return total

    m = old.mean
    second = old.marginal_covariance + m[:, :, None] * m[:, None]
    cross = old.cross_covariance + m[1:, :, None] * m[:-1, None]
    h, half_j, lower = jax.jit(jax.grad(expected_log_joint, (0, 1, 2)))(m, second, cross)
    close = {"rtol": 1e-4, "atol": 1e-4}
    assert_allclose(new.information, (1 - rho) * old.information + rho * h, **close)
    assert_allclose(new.precision_diag, (1 - rho) * old.precision_diag - 2 * rho * half_j, **close)
    assert_allclose(new.precision_lower, (1 - rho) * old.precision_lower - rho * lower, **close)


def counts_model(times, counts):
    with numpyro.plate("trials", 2):
        x = latent_sde("x", lambda x, t: -x, 1.0, dist.Normal(jnp.zeros(1), 2.0), times)
        observe("counts", dist.Poisson(jnp.exp(x[..., 0])).to_event(1), counts)


@pytest.fixture(scope="module")
def counting():
    counts = np.random.default_rng(0).poisson([[1.0], [5000.0]], (2, 30)).astype(float)
    return SING(counts_model), (0.1 * np.arange(30), counts)


def test_each_trial_adapts_its_own_step_and_the_loss_never_rises(counting):
    sing, args = counting
    state, losses, easy = sing.init(KEY, *args), [], []
    for _ in range(40):
        state, loss = sing.update(state, *args)
        losses.append(loss)
        easy.append(sing.get_params(state)["x_sing_mean"])
    assert np.all(np.diff(losses) <= 1e-8)
    assert_allclose(easy[4][0], easy[-1][0], atol=1e-2)
    assert np.abs(easy[4][1] - easy[-1][1]).max() > 0.1
    assert_allclose(easy[-1][1, :, 0], np.log(args[1][1]), atol=0.02)


@pytest.mark.medium
@pytest.mark.float32
def test_updates_can_be_jitted_and_scanned_without_x64(counting):
    sing, args = counting
    result = sing.run(KEY, 100, *args, progress_bar=False)
    scan = jax.jit(
        lambda state: jax.lax.scan(lambda s, _: sing.stable_update(s, *args), state, length=60)
    )
    _, losses = scan(sing.init(KEY, *args))
    assert losses.dtype == jnp.float32
    assert_allclose(losses[-1], result.losses[-1], rtol=1e-6)


@pytest.mark.medium
def test_run_stops_early_warns_at_its_cap_and_resumes(counting, capsys):
    sing, args = counting
    whole = sing.run(KEY, 500, *args)
    assert whole.converged and len(whole.losses) < 60 and "loss" in capsys.readouterr().err
    with pytest.warns(ConvergenceWarning, match="all 2 steps"):
        params, state, losses = part = sing.run(KEY, 2, *args, progress_bar=False)
    assert not part.converged and len(losses) == 2
    rest = sing.run(KEY, 500, *args, init_state=state, progress_bar=False)
    assert_allclose(rest.losses[-1], whole.losses[-1], atol=1e-2)


@pytest.mark.medium
def test_a_schedule_mixes_precisions():
    def model(y):
        x = latent_sde("x", LinearDrift(0.0), 1.0, dist.Normal(jnp.zeros(1), 1.0), jnp.zeros(1))
        observe("y", dist.Normal(x[:, 0], 0.5), y)

    sing, y = SING(model, step_size=lambda step: 0.5 / (1 + step)), np.ones(1)
    state = sing.init(KEY, y)
    precision = 1 / moments(sing, state).variance
    for rho in (0.5, 0.25):
        state, precision = sing.update(state, y)[0], (1 - rho) * precision + rho * 5
        assert_allclose(1 / moments(sing, state).variance, precision)


@pytest.mark.medium
@pytest.mark.float32
def test_a_stiff_model_is_right_without_x64():
    def model(times, centre, y):
        x = latent_sde(
            "x", lambda x, t: centre - x, 0.2, dist.Normal(jnp.full(1, centre), 1.0), times
        )
        observe("y", dist.Normal(x[:, 0], 0.3), y)

    sing, settings, times = SING(model), dict(jax.config.values), 0.001 * np.arange(3001)
    for centre in (0.0, 50.0):
        y = np.full(3001, np.nan)
        y[::100] = centre + 0.4 * np.random.default_rng(0).normal(size=31)
        chain = sing.run(KEY, 20, times, centre, y, progress_bar=False).paths["x"]
        exact = kalman.smooth(
            [centre], 1.0, 0.999, 0.001 * centre, 0.04 * 0.001, 1.0, 0.0, 0.09, y[:, None]
        )
        sd = np.sqrt(exact.covariance[:, 0])
        assert chain.mean.dtype == jnp.float32
        assert np.max(np.abs(chain.mean - exact.mean) / sd) < 0.01
        assert_allclose(np.sqrt(chain.variance), sd, rtol=1e-3)
        assert_allclose(chain.sample(KEY, (2000,)).std(0), sd, rtol=0.1)
    assert dict(jax.config.values) == settings


@pytest.mark.medium
def test_a_second_run_on_new_data_traces_nothing():
    calls = []

    def model(times, counts):
        calls.append(None)
        sigma = numpyro.sample("sigma", dist.HalfNormal(1.0))
        x = latent_sde("x", lambda x, t: -x, sigma, dist.Normal(jnp.zeros(1), 1.0), times)
        observe("counts", dist.Poisson(jnp.exp(1 + x[:, 0])), counts)

    sing, random, losses = SING(model), np.random.default_rng(0), []
    for _ in range(2):
        calls.clear()
        result = sing.run(KEY, 100, 0.1 * np.arange(40), random.poisson(3, 40), progress_bar=False)
        result.sample_posterior(KEY, 5)
        losses.append(result.losses[-1])
    assert len(calls) == 1 and abs(losses[0] - losses[1]) > 0.1


@pytest.mark.medium
def test_a_model_that_needs_concrete_arguments():
    def model(times, y, noise):
        seen = np.flatnonzero(np.isfinite(y))
        x = latent_sde("x", LinearDrift(0.0), 1.0, dist.Normal(jnp.zeros(1), 1.0), times)
        numpyro.sample("y", dist.Normal(x[seen, 0], noise), obs=y[seen])

    sing, y = SING(model, noise=0.5), np.array([1.0, np.nan, 2.0])
    for _ in range(2):
        result = sing.run(KEY, 10, np.arange(3.0), y, progress_bar=False)
        exact = kalman.smooth([0.0], 1.0, 1.0, 0.0, 1.0, 1.0, 0.0, 0.25, y[:, None])
        assert_allclose(result.losses[-1], -exact.log_likelihood)
        y[0] = -3.0  # changed in place, which compiled code must not miss


@pytest.mark.medium
def test_thirty_long_trials_do_not_hang():
    code = """
import jax
from benchmarks import models, tasks
from numpyro_sing import SING
task = tasks.place_cells()
model, args = models.known(task, 3.0)
sing = SING(model)
state = sing.init(jax.random.key(0), *args, init_params={"x": task.paths})
print(sing.evaluate(state, *args) - sing.update(sing.update(state, *args)[0], *args)[1])
"""
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=300, check=True
    )
    assert float(done.stdout) > 0


@pytest.mark.parametrize(
    "options",
    [{"step_size": 1.5}, {"expectation": "exactly"}, {"posterior": "laplace"}, {"num_nodes": 0}],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        SING(counts_model, **options)
