"""Profile likelihoods, against a Kalman filter, dense Gaussians and a grid filter."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import constraints
from scipy import optimize, stats

from benchmarks.correction import cases
from numpyro_sing import (
    SING,
    ApproximationWarning,
    ConvergenceWarning,
    LinearDrift,
    latent_sde,
    observe,
)
from tests import fitted
from tests.fitted import KEY, run

pytestmark = pytest.mark.filterwarnings("error::numpyro_sing.SINGWarning")
TIMES = np.arange(60.0)


def best(function, start):
    """The maximum of a function. The oracles square their scales, so zero is no special place."""
    options = {"xatol": 1e-5, "fatol": 1e-8, "maxfev": 5000}
    found = optimize.minimize(lambda v: -function(v), start, method="Nelder-Mead", options=options)
    return -found.fun


def assert_agrees(profile, exact, peak, nats, prob=0.95, bounds=(0.0, np.inf)):
    """``exact`` is the profile as a function, which must be at the cut at each end but a bound."""
    assert_allclose(profile.log_likelihood, [exact(v) for v in profile.values], atol=nats)
    cut = peak - stats.chi2.ppf(prob, 1) / 2
    for end in (ends := profile.interval(prob)):
        if end in bounds:
            assert exact(end) > cut
        else:
            assert_allclose(exact(end), cut, atol=nats)
    return ends


def walk(y):
    sigma, noise = (
        numpyro.param(name, 1.0, constraint=constraints.positive) for name in ("sigma", "noise")
    )
    x = latent_sde("x", LinearDrift(0.0), sigma, dist.Normal(jnp.zeros(1), 3.0), TIMES)
    observe("y", dist.Normal(x[:, 0], noise), y)


def kalman(y, sigma, noise):
    mean, variance, total = 0.0, 9.0, 0.0
    for value in y.tolist():
        spread = variance + noise**2
        total -= (np.log(2 * np.pi * spread) + (value - mean) ** 2 / spread) / 2
        mean += variance / spread * (value - mean)
        variance = variance * noise**2 / spread + sigma**2
    return total


WALKS = {"clear": (0.7, 0.7, 0), "near": (0.03, 1.0, 3), "zero": (0.0, 1.0, 0), "bare": (1, 0, 1)}


@functools.cache
def walked(kind):
    sigma, noise, seed = WALKS[kind]
    steps, errors = np.random.default_rng(seed).normal(size=(2, len(TIMES)))
    y = np.cumsum(sigma * steps) + noise * errors
    return y, run(SING(walk), y)


def kalman_profile(y, name):
    other = "noise" if name == "sigma" else "sigma"

    def exact(value):
        """The other scale may have a peak at zero, beside one further out."""
        each = ([0.01], [0.5])
        return max(best(lambda v: kalman(y, **{name: value, other: v[0]}), own) for own in each)

    return exact


@pytest.mark.medium
@pytest.mark.parametrize("name", ["sigma", "noise"])
@pytest.mark.parametrize("kind", WALKS)
def test_a_profile_is_that_of_a_kalman_filter(kind, name):
    y, result = walked(kind)
    profile, peak = result.profile(name), best(lambda v: kalman(y, *v), [0.5, 0.5])
    assert_allclose(profile.estimate, result.params[name])
    assert np.all(np.diff(profile.values) > 0) and not profile.error.any()
    for prob in (0.95, 0.9999):
        low = assert_agrees(profile, kalman_profile(y, name), peak, 0.003, prob)[0]
        vanishes = (kind, name) in {("near", "sigma"), ("zero", "sigma"), ("bare", "noise")}
        assert prob > 0.95 or (low == 0) == vanishes


def test_a_scale_at_zero_comes_back_when_another_is_held():
    y, result = walked("zero")
    assert result.params["sigma"] < 0.01
    values = [0.5, 0.2]
    exact = list(map(kalman_profile(y, "noise"), values))
    assert exact[1] > kalman(y, 0.0, 0.2) + 100
    assert_allclose(result.profile("noise", values).log_likelihood, exact, atol=0.003)


def test_given_values_keep_their_order_and_may_lie_on_the_bound():
    y, result = walked("near")
    values = [0.3, 0.0, 1e-200, float(result.params["sigma"]), 0.01]
    profile, exact = result.profile("sigma", values), kalman_profile(y, "sigma")
    assert profile.values.tolist() == values
    assert_allclose(profile.log_likelihood, list(map(exact, values)), atol=0.003)
    assert profile.interval() == result.profile("sigma").interval()


@pytest.mark.medium
@pytest.mark.float32
def test_a_loaded_fit_has_the_same_profile_in_float32(tmp_path):
    with jax.enable_x64(True):
        y, wide = walked("clear")
    run(sing := SING(walk), y).save(tmp_path / "fit")
    found = sing.load(tmp_path / "fit", y).profile("sigma").interval()
    assert_allclose(found, wide.profile("sigma").interval(), rtol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("sigm",), "`name` must be one of .*'sigma'"),
        (("x",), "`name` must be one of"),
        (("sigma", None, 0), r"`index` must pick one entry .* shape \(\)"),
        (("sigma", [0.1, -0.2]), "`values` must lie between 0 and inf.*-0.2"),
        *((("sigma", own), "`values` must be") for own in ([], [np.nan], [[1.0]], "a")),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        walked("clear")[1].profile(*arguments)


def test_a_probability_is_checked():
    with pytest.raises(ValueError, match="`prob`"):
        walked("clear")[1].profile("sigma", [0.7]).interval(95)


@pytest.mark.medium
def test_a_fit_that_was_cut_short_is_warned_of():
    with pytest.warns(ConvergenceWarning):
        result = SING(walk).run(KEY, 1, 30 * walked("clear")[0], progress_bar=False)
    with pytest.warns((ConvergenceWarning, ApproximationWarning)) as caught:
        result.profile("sigma")
    assert any("profiles are unreliable" in str(own.message) for own in caught)


@pytest.mark.slow
def test_what_is_not_identified_has_its_whole_range():
    def model(y):
        a, b = (numpyro.param(name, 1.0, constraint=constraints.positive) for name in "ab")
        level = numpyro.param("level", jnp.zeros(2)).sum()
        x = latent_sde("x", LinearDrift(-0.5), a * b, dist.Normal(jnp.zeros(1), 1.0), TIMES)
        observe("y", dist.Normal(x[:, 0] + level, 0.5), y)

    result = run(SING(model), walked("clear")[0])
    assert result.profile("a").interval() == (0, np.inf)
    assert result.profile("level", index=-1).interval() == (-np.inf, np.inf)


@pytest.mark.slow
def test_an_interval_ends_with_a_warning_where_the_model_does():
    def model(y):
        noise = jnp.sqrt(numpyro.param("extra", 0.5)) ** 2 + 0.9
        x = latent_sde("x", LinearDrift(0.0), 0.03, dist.Normal(jnp.zeros(1), 3.0), TIMES)
        observe("y", dist.Normal(x[:, 0], noise), y)

    y = walked("near")[0]
    profile = run(SING(model), y / y.std()).profile("extra")
    with pytest.warns(ApproximationWarning, match="not finite there"):
        assert abs(profile.interval(0.99)[0]) < 1e-4


PAIRS = np.random.default_rng(2).multivariate_normal([1.0, -1.0], [[2.0, 0.9], [0.9, 1.0]], 25)


def pairs(constraint, covariance, start):
    """Pairs of readings with a covariance and a mean, about a path that is white noise."""

    def model():
        spread = covariance(numpyro.param("spread", start, constraint=constraint))
        mean = numpyro.param("mean", jnp.zeros(2))
        drift = LinearDrift(-50.0 * jnp.eye(2))
        x = latent_sde("x", drift, 3.0, dist.Normal(jnp.zeros(2), 0.3), TIMES[:25])
        observe("y", dist.MultivariateNormal(x + mean, spread), PAIRS)

    return run(SING(model))


def pair_likelihood(spread, mean=None):
    spread = np.asarray(spread) + 0.09 * np.eye(2)
    if np.linalg.eigvalsh(spread)[0] <= 0:
        return -np.inf
    return (
        stats.multivariate_normal(PAIRS.mean(0) if mean is None else mean, spread)
        .logpdf(PAIRS)
        .sum()
    )


@pytest.mark.slow
def test_entries_of_a_vector_and_of_a_covariance_matrix():
    result = pairs(constraints.positive_definite, lambda own: own, jnp.eye(2))
    peak, anywhere = pair_likelihood(np.cov(PAIRS.T, ddof=0) - 0.09 * np.eye(2)), (-np.inf, np.inf)

    def variance(value):
        return best(lambda v: pair_likelihood([[v[0], v[1]], [v[1], value]]), [2.0, 0.0])

    def across(value):
        return best(lambda v: pair_likelihood([[v[0], value], [value, v[1]]]), [5.0, 5.0])

    def mean(value):
        def at(first):
            spread = (PAIRS - [first, value]).T @ (PAIRS - [first, value]) / len(PAIRS)
            return pair_likelihood(spread - 0.09 * np.eye(2), [first, value])

        return best(lambda v: at(v[0]), [1.0])

    assert_agrees(result.profile("spread", index=(1, 1)), variance, peak, 0.003)
    assert_agrees(result.profile("spread", index=(0, 1)), across, peak, 0.003, bounds=anywhere)
    assert_agrees(result.profile("mean", index=1), mean, peak, 0.003, bounds=anywhere)
    for index in ((), 0, (0, 2), (0.0, 1), slice(None)):
        with pytest.raises(ValueError, match=r"`index` must pick .* \(2, 2\)"):
            result.profile("spread", index=index)


@pytest.mark.slow
def test_a_correlation_stays_within_its_bounds():
    result = pairs(constraints.corr_cholesky, lambda own: own @ own.T, jnp.eye(2))

    def exact(value):
        return pair_likelihood([[1, value], [value, 1]])

    peak = best(lambda v: exact(v[0]), [0.0])
    assert_agrees(result.profile("spread", index=(1, 0)), exact, peak, 0.003, bounds=(-1, 1))
    with pytest.raises(ValueError, match="between -1 and 1"):
        result.profile("spread", [1.5], (1, 0))
    for index in ((0, 0), (0, 1)):
        with pytest.raises(ValueError, match="its constraint fixes"):
            result.profile("spread", index=index)


@pytest.mark.slow
@pytest.mark.parametrize("truth", [0.7, 0.0])
def test_random_effects_are_integrated_out(truth):
    times = TIMES[:6]
    within = 0.64 * np.exp(-0.5 * abs(times[:, None] - times))
    y = np.random.default_rng(0).multivariate_normal(
        0 * times, within + 0.16 * np.eye(6) + truth**2, 25
    )

    def model():
        spread, noise = (
            numpyro.param(name, 1.0, constraint=constraints.positive)
            for name in ("spread", "noise")
        )
        with numpyro.plate("subjects", 25):
            level = numpyro.sample("level", dist.Normal(0.0, spread))
            x = latent_sde("x", LinearDrift(-0.5), 0.8, dist.Normal(jnp.zeros(1), 0.8), times)
            observe("y", dist.Normal(level[:, None] + x[..., 0], noise).to_event(1), y)

    def dense(spread, noise):
        return (
            stats.multivariate_normal(cov=within + noise**2 * np.eye(6) + spread**2).logpdf(y).sum()
        )

    def exact(value):
        return best(lambda v: dense(value, v[0]), [0.4])

    result = run(SING(model))
    ends = assert_agrees(result.profile("spread"), exact, best(lambda v: dense(*v), [1, 1]), 0.003)
    assert (ends[0] == 0) == (truth == 0)
    with pytest.raises(ValueError, match="That site is sampled"):
        result.profile("level")


@pytest.mark.slow
def test_sampled_sites_are_integrated_out():
    def exact(noise):
        return fitted.level_oracle(*fitted.LEVEL_ARGS, noise).log_likelihood

    profile = fitted.level()[1].profile("noise")
    assert_agrees(profile, exact, best(lambda v: exact(v[0]), [1.0]), 0.05)
    assert 0 < profile.error.max() < 0.03


@functools.cache
def heavy_tails():
    case, times = cases.CASES["heavy_tails"], np.arange(120.0)
    y = cases.simulate(case, case.truth, times, np.random.default_rng(1))[1]
    at = cases.grid_filter(case, times, y)
    return case, cases.arguments(case, times, y), lambda *values: at(values)[0]


@pytest.mark.slow
def test_a_corrected_fit_has_the_profile_of_a_grid_filter_and_not_the_bounds(tmp_path):
    case, arguments, grid = heavy_tails()
    sing = SING(cases.make_model(case, priors=False))
    run(sing, *arguments).save(tmp_path / "fit")
    profile = sing.load(tmp_path / "fit", *arguments).profile("log_s")

    def exact(value):
        return best(lambda v: grid(v[0], value), [0.0])

    assert_agrees(profile, exact, best(lambda v: grid(*v), case.truth), 0.15)
    assert 0 < profile.error.max() < 0.1
    bound = run(SING(cases.make_model(case, priors=False), num_particles=0), *arguments)
    with pytest.warns(ApproximationWarning, match="approximate, and so is its profile"):
        assert bound.profile("log_s", [-0.8]).log_likelihood[0] < exact(-0.8) - 1


@pytest.mark.slow
def test_a_corrected_fit_integrates_its_sampled_sites():
    case, arguments, grid = heavy_tails()
    model, nodes = cases.make_model(case), np.linspace(-1.0, 1.0, 41)

    def mixed(*arguments):
        numpyro.handlers.block(
            numpyro.handlers.substitute(model, {"log_s": numpyro.param("scale", 0.0)}),
            hide=["log_s"],
        )(*arguments)

    def exact(value):
        logs = [grid(node, value) for node in nodes] + stats.norm.logpdf(nodes)
        return np.logaddexp.reduce(logs) + np.log(nodes[1] - nodes[0])

    profile = run(SING(mixed), *arguments).profile("scale")
    assert_agrees(profile, exact, best(lambda v: exact(v[0]), [-0.8]), 0.15)


@pytest.mark.slow
def test_a_corrected_spread_of_random_effects_reaches_zero_and_leaves_it():
    counts = np.random.default_rng(3).poisson(3.0, (20, 4))
    states, weights = np.polynomial.hermite_e.hermegauss(40)
    weights = weights / weights.sum()

    def model():
        spread = numpyro.param("spread", 0.5, constraint=constraints.positive)
        mean = numpyro.param("mean", 0.0)
        with numpyro.plate("subjects", 20):
            level = numpyro.sample("level", dist.Normal(mean, spread))
            x = latent_sde("x", LinearDrift(-50.0), 1.0, dist.Normal(jnp.zeros(1), 0.1), TIMES[:4])
            observe("y", dist.Poisson(jnp.exp(level[:, None] + x[..., 0])).to_event(1), counts)

    def quadrature(spread, mean):
        rates = np.exp(mean + spread * states[:, None] + 0.1 * states)
        each = stats.poisson.pmf(np.arange(counts.max() + 1)[:, None, None], rates) @ weights
        return np.log(each[counts].prod(1) @ weights).sum()

    def exact(value):
        return best(lambda v: quadrature(value, v[0]), [1.0])

    peak = best(lambda v: quadrature(*v), [0.2, 1.0])
    result = run(SING(model))
    assert assert_agrees(result.profile("spread"), exact, peak, 0.1)[0] == 0
    revived = best(lambda v: quadrature(v[0], 0.85), [0.2])
    assert revived > quadrature(0.0, 0.85) + 1
    assert_allclose(result.profile("mean", [0.85]).log_likelihood, revived, atol=0.1)
