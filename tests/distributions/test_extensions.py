"""Bounds, grids, sums, jumps and known states, as NumPyro sees them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.infer.util import log_density
from scipy import special, stats

from numpyro_sing import LatentSDE, LatentSDEReparam, LinearDrift, latent_sde
from tests.fitted import KEY

FIRST = dist.Normal(jnp.zeros(1), 1.0)


def decay(x, t):
    return -x


@pytest.mark.slow
@given(
    st.lists(st.sampled_from([0.0, 0.1, 0.3, 0.35, 1.0, 2.7]), min_size=1, max_size=6),
    st.sampled_from([0.1, 0.25, 1.0, np.inf]),
)
def test_each_interval_gets_the_fewest_equal_steps(gaps, step):
    times = 5 + np.cumsum([0.0, *gaps])
    sde = LatentSDE(decay, 1.0, FIRST, times, max_step=step)
    counts = [max(int(np.ceil(round(gap / step, 6))), 1) for gap in gaps if gap]
    steps = np.repeat([gap for gap in gaps if gap], counts) / np.repeat(counts, counts)
    assert_allclose(np.diff(sde.times), steps, atol=1e-12)
    assert_allclose(sde.at_times(sde.times[:, None])[:, 0], times)


def test_float32_times_get_the_same_grid():
    times = np.arange(300, dtype=np.float32) * np.float32(0.3)
    assert LatentSDE(decay, 1.0, FIRST, times, max_step=0.1).event_shape == (898, 1)


@pytest.mark.parametrize(
    "support, to_free, slope, bend",
    [
        (constraints.positive, np.log, lambda x: 1 / x, lambda x: -1 / x**2),
        (
            constraints.less_than(2.0),
            lambda x: np.log(2 - x),
            lambda x: 1 / (x - 2),
            lambda x: -1 / (x - 2) ** 2,
        ),
        (
            constraints.unit_interval,
            special.logit,
            lambda x: 1 / (x - x**2),
            lambda x: (2 * x - 1) / (x - x**2) ** 2,
        ),
    ],
)
def test_steps_follow_itos_formula(support, to_free, slope, bend):
    times, x = np.array([0.0, 0.1, 0.3, 0.35]), np.array([0.4, 0.6, 0.3, 0.35])
    first = dist.Beta(jnp.full(1, 2.0), 3.0)
    sde = LatentSDE(
        lambda x, t: 0.5 - x, lambda x, t: 0.4 * jnp.sqrt(x), first, times, support=support
    )
    before, dt = x[:-1], np.diff(times)
    mean = to_free(before) + dt * (slope(before) * (0.5 - before) + 0.08 * before * bend(before))
    steps = stats.norm.logpdf(
        to_free(x[1:]), mean, np.abs(slope(before)) * np.sqrt(0.16 * before * dt)
    )
    expected = stats.beta.logpdf(x[0], 2, 3) + np.sum(steps + np.log(np.abs(slope(x[1:]))))
    assert_allclose(sde.log_prob(x[:, None]), expected)

    transform, free = dist.biject_to(sde.support), np.array([[0.3], [-1.0], [0.2], [0.5]])
    jacobian = jax.jacfwd(transform)(free).reshape(4, 4)
    assert_allclose(
        transform.log_abs_det_jacobian(free, transform(free)), np.linalg.slogdet(jacobian)[1]
    )
    assert_allclose(transform.inv(transform(free)), free)


@pytest.mark.parametrize("support", [None, constraints.positive])
def test_sums_restart_and_jumps_come_after_their_time(support):
    """One trial repeats a time, whose jumps add up, and the other is short."""
    times = np.array([[0.0, 1.0, 1.0, 3.0], [0.0, 0.5, np.nan, np.nan]])
    jumps = np.array([[1.0, 2.0, 3.0, 9.0], [4.0, 9.0, np.nan, np.nan]])[..., None] * [1.0, 0.0]

    def model():
        return latent_sde(
            "x",
            lambda x, t: jnp.array([0.0, x[0]]),
            0.0,
            dist.Delta(jnp.array([1.0, 0.0])),
            times,
            lengths=np.array([4, 2]),
            max_step=0.4,
            accumulate=(1,),
            jumps=jumps,
            support=support,
        )

    for form in (model, handlers.reparam(model, {"x": LatentSDEReparam()})):
        x = handlers.seed(form, 0)()
        assert_allclose(x[0], [[1, 0], [2, 2], [2, 2], [7, 14]], atol=1e-9)
        assert_allclose(x[1], [[1, 0], [5, 2.5], [5, 2.5], [5, 2.5]], atol=1e-9)


@pytest.mark.parametrize("name", ["x", "x_grid"])
def test_reparam_finds_a_gridded_path_by_either_name_and_keeps_known_states(name):
    def model():
        first = dist.Normal(jnp.array([2.0, 0.0]), jnp.array([0.0, 1.0]), validate_args=False)
        with numpyro.plate("trials", 3):
            latent_sde("x", decay, jnp.ones((2, 1)), first, np.arange(3.0), max_step=0.5)

    sites = handlers.trace(
        handlers.seed(handlers.reparam(model, {name: LatentSDEReparam()}), 0)
    ).get_trace()
    assert set(sites) == {"trials", "x", "x_grid", "x_grid_initial", "x_grid_noise"}
    assert sites["x_grid_noise"]["value"].shape == (3, 4, 1)
    assert_allclose(sites["x"]["value"], sites["x_grid"]["value"][:, ::2])
    assert np.all(sites["x"]["value"][:, 0, 0] == 2) and np.ptp(sites["x"]["value"][:, 0, 1]) > 0


def test_a_first_state_outside_the_support_is_drawn_again():
    sde = LatentSDE(decay, 0.0, FIRST, np.zeros(1), support=constraints.positive)
    assert stats.kstest(sde.sample(KEY, (500,)).ravel(), stats.halfnorm.cdf).pvalue > 0.01


def test_only_a_diffusion_that_is_constant_in_each_trial_keeps_exact_steps():
    def method(noise, inputs):
        return LatentSDE(LinearDrift(-1.0), noise, FIRST, np.arange(3.0), inputs=inputs).method

    by_trial, by_time = np.ones((2, 1, 1)), np.ones((3, 1))
    assert method(lambda x, t, u: u, by_trial) == "exact"
    assert {
        method(lambda x, t, u: u, by_time),
        method(lambda x, t, u: u + t, by_trial),
        method(lambda x, t, u: u * x, by_trial),
    } == {"euler"}


def test_an_automatic_grid_can_be_simulated_but_not_scored():
    def model():
        return latent_sde("x", decay, 0.0, dist.Delta(jnp.ones(1)), np.arange(3.0), max_step="auto")

    assert_allclose(handlers.seed(model, 0)()[:, 0], np.exp(-np.arange(3.0)), rtol=1e-3)
    with pytest.raises(ValueError, match="'x_grid'.*gridded_model"):
        log_density(handlers.seed(model, 0), (), {}, {})


@pytest.mark.parametrize(
    "options, message",
    [
        ({"support": constraints.simplex}, "`support` holds.*interval"),
        ({"support": (constraints.real,) * 2}, "2 constraints for 1 states"),
        ({"accumulate": (3,)}, "`accumulate`.*indices"),
        ({"jumps": np.ones((2, 1))}, "`jumps` has shape"),
        ({"max_step": 0.0}, "must be positive"),
        ({"max_step": [1.0] * 5}, "one for each of the 2 intervals"),
        ({"max_step": "fine"}, '"auto"'),
        ({"max_step": 1e-15}, "Raise max_step"),
        ({"max_step": 0.5, "obs": np.ones((3, 1))}, "Leave one out"),
    ],
)
def test_bad_arguments_name_the_site_and_a_remedy(options, message):
    with pytest.raises((ValueError, MemoryError), match=f"Site 'x': .*{message}"):
        latent_sde("x", decay, 1.0, FIRST, np.arange(3.0), **options)
