"""Every distribution of NumPyro under `observe`, against its own density and a grid filter."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.infer.util import log_density
from scipy import special, stats

from numpyro_sing import SING, LinearDrift, latent_sde, observe
from tests import families
from tests.families import short_bessel_series  # noqa: F401
from tests.fitted import KEY, run

NOT_OBSERVED = families.NOT_LAWS | {
    "ImproperUniform": "it is no law for data",
    "Delta": "a reading without noise has no density; see test_exact_readings.py",
}
TIMES, RHO = np.arange(8.0), np.exp(-1.0)
STATE = np.array([0.3, -0.4, 0.1, 0.6, 0.2, -0.5, 0.0, 0.4])
MISSING = np.isin(TIMES, (1, 6, 7))
GRID = np.linspace(-3, 3, 241)
PARTS = 6  # so many models share the families, since each fit compiles for seconds


def observed_families():
    for name in families.FAMILIES:
        skip = [pytest.mark.skip(reason=NOT_OBSERVED[name])] if name in NOT_OBSERVED else []
        yield pytest.param(name, marks=skip)


def path():
    return latent_sde("x", LinearDrift(-1.0), 0.5**0.5, dist.Normal(jnp.zeros(1), 0.5), TIMES)[:, 0]


def some_data(name):
    """Values inside the support. Draws would take seconds to compile."""

    @jax.jit
    def values(noise):
        fn = families.driven(name, STATE)
        if name == "IntervalCensoredDistribution":
            flags = jnp.stack([fn.left_censored, fn.right_censored], -1)
            return jnp.where(flags, np.array([-np.inf, np.inf]), noise[:8, None] + np.arange(2))
        if name == "ProjectedNormal":
            return jnp.stack([jnp.cos(noise[:8]), jnp.sin(noise[:8])], -1)
        if fn.is_discrete or fn.support.is_discrete:
            least = fn.support.feasible_like(jnp.zeros(fn.shape(), int))
            return least if fn.event_dim else least + (noise[:8] > 0)
        shape = (transform := dist.biject_to(fn.support)).inverse_shape(fn.shape())
        return transform(noise[: np.prod(shape)].reshape(shape))

    return np.asarray(values(np.random.default_rng(0).normal(0, 0.5, 100)))


def with_gaps(data):
    return np.where(MISSING.reshape(-1, *[1] * (data.ndim - 1)), np.nan, data)


def grid_filter(log_likelihoods):
    """The log evidence, and the mean and sd of the last state that is seen; ``(grid, T)``."""
    step = GRID[1] - GRID[0]
    moves = stats.norm.pdf(GRID[:, None], RHO * GRID, 0.5 * np.sqrt(1 - RHO**2)) * step
    weights, total = stats.norm.pdf(GRID, 0, 0.5) * step, 0.0
    for i in range(np.flatnonzero(~MISSING)[-1] + 1):
        weights = moves @ weights if i else weights
        if not MISSING[i]:
            logs = np.log(weights) + log_likelihoods[:, i]
            weights, total = special.softmax(logs), total + special.logsumexp(logs)
    mean = weights @ GRID
    return total, mean, np.sqrt(weights @ (GRID - mean) ** 2)


def assert_exact(result, log_likelihoods):
    evidence, mean, sd = grid_filter(np.asarray(log_likelihoods))
    assert result.converged and result.diagnostics.corrected
    last = np.asarray(result.sample_posterior(KEY, 1000)["x"])[:, np.flatnonzero(~MISSING)[-1], 0]
    assert_allclose(result.log_evidence, evidence, atol=0.1)
    assert_allclose([last.mean(), last.std()], [mean, sd], atol=0.2 * sd)


@pytest.mark.slow
@pytest.mark.parametrize("name", list(observed_families()))
def test_a_sampler_sees_every_familys_density_at_the_values_that_are_present(name):
    data = some_data(name)

    def observed(x):
        return log_density(observe, ("y", families.driven(name, x), with_gaps(data)), {}, {})[0]

    def own(x):
        return families.driven(name, x).log_prob(data)[~MISSING].sum()

    got, want = jax.jit(lambda x: [jax.value_and_grad(f)(x) for f in (observed, own)])(STATE)
    assert np.isfinite(want[0])
    assert_allclose(got[0], want[0])
    assert_allclose(got[1], want[1], atol=1e-12, equal_nan=False)


@pytest.mark.slow
@pytest.mark.parametrize("part", range(PARTS))
def test_every_family_gives_the_exact_posterior_with_gaps(part):
    names = [name for name in families.FAMILIES if name not in NOT_OBSERVED][part::PARTS]
    data = {name: some_data(name) for name in names}

    def model(data):
        x = path()
        for name in names:
            observe(name, families.driven(name, x), data[name])

    def own(x):
        return sum(families.driven(name, x).log_prob(data[name]) for name in names)

    result = run(SING(model), jax.tree.map(with_gaps, data))
    assert_exact(result, jax.jit(jax.vmap(own))(GRID[:, None] + 0 * STATE))


LEFT, RIGHT = np.isin(TIMES, (2, 4, 6)), np.isin(TIMES, (3, 4, 6, 7))
ENDS = np.array(
    [[1, 2], [1, 2], [-np.inf, 0.7], [1.5, np.inf], [0.8, 1.1], [0.9, 0.9], [1, 2], [1, 2]]
)


def censored(data, state=observe):
    base = dist.Weibull(jnp.exp(path()), 2.0)
    state("y", dist.IntervalCensoredDistribution(base, LEFT, RIGHT), data)


@pytest.mark.medium
def test_intervals_may_be_open_reversed_by_flags_exact_or_missing():
    law = stats.weibull_min(2.0, scale=np.exp(GRID)[:, None])
    chances = law.cdf(ENDS[:, 1]) - law.cdf(ENDS[:, 0])
    chances[:, 4], chances[:, 5] = 1 - chances[:, 4], law.pdf(0.9)[:, 0]
    data = with_gaps(np.where(ENDS == np.inf, np.nan, ENDS))  # an open end may be blank, too
    assert_exact(run(SING(censored), data), np.log(np.maximum(chances, 1e-300)))
    slope = jax.jit(jax.grad(lambda x: log_density(censored, (data,), {}, {"x": x})[0]))
    assert np.isfinite(slope(STATE[:, None])).all()


@pytest.mark.parametrize("row", [(2.0, 1.0), (1.0, np.inf), (np.nan, 1.0)])
def test_a_row_that_is_no_interval_is_refused(row):
    data = np.concatenate([[row], ENDS[1:]])
    with pytest.raises(ValueError, match=r"Site 'y'.*not an interval.*index \(0,\).*left_censored"):
        SING(censored).init(KEY, data)


LARGE = np.array([3_000_000_000, 3_000_060_000, 2_999_950_000])


@pytest.mark.float32
@pytest.mark.parametrize(
    "data",
    [LARGE, -LARGE, LARGE.tolist(), LARGE.astype(np.uint64), pd.Series(LARGE, dtype="Int64")],
)
def test_large_integers_do_not_wrap_in_default_precision(data):
    centre = float(np.asarray(data)[0])
    got = log_density(lambda: observe("y", dist.Normal(centre, 1e7), data), (), {}, {})[0]
    assert_allclose(got, stats.norm.logpdf(np.asarray(data, float), centre, 1e7).sum(), rtol=1e-5)


@pytest.mark.float32
def test_large_integer_inputs_do_not_wrap():
    def model():
        drift = lambda x, t, people: people / 1e9  # noqa: E731
        return latent_sde("x", drift, 0, dist.Delta(np.zeros(1)), TIMES[:3], inputs=LARGE[:, None])

    assert_allclose(numpyro.handlers.seed(model, 0)()[:, 0], [0, 3, 6.00006], rtol=1e-5)


@pytest.mark.parametrize("kind", [np.uint8, np.int8, np.uint16])
@pytest.mark.parametrize("traced", [False, True])
def test_the_largest_count_of_a_narrow_type_has_its_density(kind, traced):
    count = np.full(1, top := np.iinfo(kind).max, kind)

    def total(count):
        def model():
            observe("a", dist.Poisson(1.0 * top), count)
            observe("b", dist.Binomial(2 * top, 0.5), count)
            observe("c", dist.NegativeBinomial2(1.0 * top, 3), count)

        return log_density(model, (), {}, {})[0]

    want = stats.poisson.logpmf(top, top) + stats.binom.logpmf(top, 2 * top, 0.5)
    want += stats.nbinom.logpmf(top, 3, 3 / (3 + top))
    assert_allclose(
        jax.jit(total)(count) if traced else jax.jit(lambda: total(count))(), want, 1e-6
    )


def test_whole_numbers_serve_as_real_data_and_parameters():
    def total(rate):
        def model():
            observe("a", dist.Dagum(2, 3, rate), np.array([1, 2]))
            observe("b", dist.Gamma(rate, 1), np.array([1, 2]))

        return log_density(model, (), {}, {})[0]

    def exact(rate):
        return (stats.burr.logpdf([1, 2], 3, 2, 0, rate) + stats.gamma.logpdf([1, 2], rate)).sum()

    slope = (exact(1.5 + 1e-6) - exact(1.5 - 1e-6)) / 2e-6
    assert_allclose(jax.jit(jax.value_and_grad(total))(1.5), [exact(1.5), slope], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.float32
def test_large_counts_are_fitted_and_predicted_in_default_precision():
    def model(counts):
        first = dist.Normal(np.zeros(1), 1.0)
        x = latent_sde("x", LinearDrift(-1.0), 2**0.5, first, 50 * TIMES[:3])[:, 0]
        numpyro.deterministic("total", jnp.cumsum(counts))
        observe("y", dist.Poisson(3e9 + 5e4 * x), counts)

    result = run(SING(model), LARGE)
    spread = np.sqrt(3e9 + 5e4**2)
    assert_allclose(result.log_evidence, stats.norm.logpdf(LARGE, 3e9, spread).sum(), atol=0.02)
    assert_allclose(result.sample_posterior(KEY, 4)["total"][0], np.cumsum(LARGE))
    draws = np.asarray(result.predict(KEY, 400, None)["y"], float)
    assert_allclose([draws.mean() - 3e9, draws.std()], [0, spread], atol=0.15 * spread)
    later = np.asarray(result.to_arviz(KEY, 50).posterior_predictive["y"], float)
    assert_allclose(later.mean((0, 1)), LARGE, atol=spread)
