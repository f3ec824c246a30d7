"""Exponential and discrete steps, and the schedules of sums and jumps."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.distributions import constraints
from scipy import stats

from benchmarks import studies
from numpyro_sing import (
    LatentSDE,
    LatentSDEReparam,
    LinearDrift,
    SINGWarning,
    latent_sde,
    observe,
    time_grid,
)
from tests import kalman

START = dist.Normal(jnp.zeros(2), 1.0)


@jax.jit
def _exponential_log_prob(matrix, root, times, forcing, path):
    drift = lambda x, t: matrix @ x  # noqa: E731
    law = LatentSDE(drift, root, START, times, forcing=forcing, method="exponential")
    return law.log_prob(path)


@given(st.integers(0, 10_000), st.sampled_from([0.01, 1.0, 300.0]))
def test_exponential_steps_are_exact_for_a_linear_function(seed, gap):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(2, 2))
    matrix -= (np.linalg.eigvals(matrix).real.max() + 0.05) * np.eye(2)
    root, forcing, path = np.tril(random.uniform(0.5, 1, (2, 2))), *random.normal(size=(2, 4, 2))
    times = np.cumsum(gap * random.uniform(0.5, 1, 4))
    expected = stats.norm.logpdf(path[0]).sum()
    for i, dt in enumerate(np.diff(times)):
        gain, offset, noise = (
            a[0] for a in kalman.discretize(matrix, forcing[i], root, [dt / 512])
        )
        for _ in range(9):  # the oracle's block exponential would overflow over the whole gap
            gain, offset, noise = gain @ gain, gain @ offset + offset, gain @ noise @ gain.T + noise
        expected += stats.multivariate_normal.logpdf(path[i + 1], gain @ path[i] + offset, noise)
    assert_allclose(_exponential_log_prob(matrix, root, times, forcing, path), expected, rtol=1e-7)


@pytest.mark.medium
def test_exponential_steps_are_exact_for_growth_on_the_log_scale():
    times, path = np.array([0.0, 3.0, 10.0]), np.array([[2.0], [5.0], [1.5]])
    fields = lambda x, t: 0.1 * x, lambda x, t: 0.4 * x, dist.LogNormal(jnp.zeros(1)), times
    law = LatentSDE(*fields, support=constraints.positive, method="exponential")
    steps = stats.lognorm(
        0.4 * np.diff(times) ** 0.5, scale=path[:-1, 0] * np.exp(0.02 * np.diff(times))
    )
    assert_allclose(
        law.log_prob(path), stats.lognorm(1).logpdf(2) + steps.logpdf(path[1:, 0]).sum()
    )


@pytest.mark.medium
def test_a_stiff_model_agrees_with_scipy_on_a_tenth_of_eulers_steps():
    data = studies.regimen()
    error, steps = studies.stepping_error(data, "exponential", 0.02)
    rival, more = studies.stepping_error(data, "euler", 0.001)
    assert error < 1e-3 < rival and more > 10 * steps


def test_a_discrete_step_is_the_map_however_far_apart_the_times_are():
    times, path = np.array([0.0, 0.1, 7.0, 7.0]), np.array([[0.3], [1.0], [-0.4], [0.2]])
    push = np.array([[0.1], [0.2], [0.3], [9.0]])
    fields = lambda x, t: jnp.cos(x) + t, 0.5, dist.Normal(jnp.zeros(1)), times
    law = LatentSDE(*fields, forcing=push, method="discrete")
    means = np.cos(path[:-1]) + times[:-1, None] + push[:-1]
    expected = stats.norm.logpdf(0.3) + stats.norm.logpdf(path[1:], means, 0.5).sum()
    assert_allclose(law.log_prob(path), expected)
    draws = law.sample(jax.random.key(0), (4000,))
    white = (draws[:, 1:] - np.cos(draws[:, :-1]) - times[:-1, None] - push[:-1]) / 0.5
    assert stats.kstest(np.ravel(white), "norm").pvalue > 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "discrete", "max_step": 0.5}, "leave `max_step` out"),
        ({"method": "discrete", "support": constraints.positive}, "Leave `support` out"),
        ({"restarts": np.ones(3, bool)}, "`accumulate` names none"),
        ({"accumulate": 1, "restarts": np.array([0, 2])}, "`restarts`.*for each of the 3 times"),
    ],
)
def test_what_a_method_cannot_do_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=f"Site 'x'.*{message}"):
        handlers.seed(latent_sde, 0)("x", lambda x, t: -x, 1.0, START, np.arange(3.0), **options)


def _clock(times, **options):
    """The second state is the time since it last restarted."""
    drift = LinearDrift(np.zeros((2, 2)), np.array([0.0, 1.0]))
    return latent_sde("x", drift, 0.0, dist.Delta(jnp.zeros(2)), times, accumulate=1, **options)


@pytest.mark.parametrize("options", [{}, {"max_step": 0.3}, {"method": "euler"}])
def test_a_sum_restarts_on_its_own_schedule(options):
    flags = np.array([True, False, True, False, False])
    for form in (_clock, handlers.reparam(_clock, {"x": LatentSDEReparam()})):
        x = handlers.seed(form, 0)(np.array([0.0, 1, 3, 4, 8]), restarts=flags, **options)
        assert_allclose(x[:, 1], [0, 1, 3, 1, 5], atol=1e-12)


def test_a_sum_never_restarts_in_silence_where_time_grid_added_points():
    times, index = time_grid(np.array([0.0, 2.0, 5.0]), 1.0)
    with pytest.warns(SINGWarning, match="`accumulate`.*time_grid.*restarts="):
        handlers.seed(_clock, 0)(times)
    x = handlers.seed(_clock, 0)(times, restarts=np.isin(np.arange(len(times)), index))
    assert_allclose(x[index, 1], [0, 2, 3], atol=1e-12)


def test_a_row_that_cannot_see_the_jump_before_it_is_pointed_out():
    def dosed(jumps):
        fields = LinearDrift(0.0), 0.0, dist.Delta(jnp.zeros(1)), np.array([0.0, 1, 1, 2])
        return handlers.seed(latent_sde, 0)("x", *fields, jumps=np.array(jumps)[:, None])[:, 0]

    assert_allclose(dosed([1.0, np.nan, 2.0, 0.0]), [0, 1, 1, 3])
    with pytest.warns(SINGWarning, match="follows a jump at the same time"):
        dosed([1.0, 2.0, 0.0, 0.0])


@pytest.mark.medium
def test_a_missing_reading_whose_scale_is_zero_leaves_the_gradient_alone():
    def log_density(level):
        mean = level * np.array([0.0, 2.0])
        law = dist.Normal(mean, 0.1 * mean, validate_args=False)
        site = handlers.trace(observe).get_trace("y", law, np.array([np.nan, 2.2]))["y"]
        return site["fn"].log_prob(site["value"]).sum()

    alone = jax.grad(lambda level: dist.Normal(2 * level, 0.2 * level).log_prob(2.2))
    assert_allclose(jax.grad(log_density)(1.0), alone(1.0))
