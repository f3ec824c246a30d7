"""Every continuous distribution of NumPyro as a prior, and priors that leave no evidence."""

import sys
import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.infer.reparam import ProjectedNormalReparam
from scipy import special, stats

from numpyro_sing import SING, LinearDrift, SINGWarning, compare_models, latent_sde, observe
from numpyro_sing._model.priors import typical_value
from tests import families
from tests.families import short_bessel_series  # noqa: F401
from tests.fitted import KEY, run

NO_PRIORS = families.NOT_LAWS | {
    "Delta": "a point has no density to sample",
    "IntervalCensoredDistribution": "its values are two ends, and its draws one number",
    "ProjectedNormal": "NumPyro has no coordinates for a sphere; it is tested with its reparam",
}
# Draws are no oracle for these: they cannot be made, or are zero where a sampler never goes.
BY_DENSITY = {"GaussianCopulaBeta", "HurdleGamma", "HurdleLogNormal", "ImproperUniform"}
TIMES = np.arange(6.0)
DATA = np.array([1.1, 0.2, 1.5, np.nan, 0.9, 1.6])
SEEN = ~np.isnan(DATA)
COVARIANCE = (0.25 * np.exp(-np.abs(TIMES - TIMES[:, None])) + 0.25 * np.eye(6))[SEEN][:, SEEN]


def continuous_families():
    for name in families.FAMILIES:
        if name in NO_PRIORS:
            yield pytest.param(name, marks=pytest.mark.skip(reason=NO_PRIORS[name]))
        else:
            yield name


def level_of(value, rank):
    """It reads the last entry, and the first if that is another."""
    flat = value.reshape(*value.shape[: value.ndim - rank], -1)
    return jnp.arcsinh(flat[..., -1] + 0.5 * flat[..., flat.shape[-1] // 2])


def model(prior, data=DATA):
    value = numpyro.sample("value", fn := prior())
    level = numpyro.deterministic("level", level_of(value, len(fn.shape())))
    first = dist.Normal(jnp.zeros(1), 0.5)
    x = latent_sde("x", LinearDrift(-1.0), 0.5**0.5, first, TIMES)
    observe("y", dist.Normal(level + x[:, 0], 0.5), data)


def exact(levels, log_weights):
    """The evidence, and the level's mean and sd, from weighted values of its prior."""
    residuals = DATA[SEEN] - np.asarray(levels, float)[:, None]
    logs = log_weights + stats.multivariate_normal.logpdf(residuals, cov=COVARIANCE)
    weights = special.softmax(logs)
    mean = weights @ levels
    return special.logsumexp(logs), mean, np.sqrt(weights @ (levels - mean) ** 2)


def weighted_prior(name, fn):
    if name not in BY_DENSITY:
        draws = fn.sample(KEY, (20_000,))
        return level_of(draws, len(fn.shape())), -np.log(len(draws))
    wide, transform = (
        dist.Normal(0.0, 4.0).expand(fn.shape()).to_event(),
        dist.biject_to(fn.support),
    )
    value = transform(free := wide.sample(KEY, (100_000,)))
    logs = fn.log_prob(value) + transform.log_abs_det_jacobian(free, value) - wide.log_prob(free)
    return level_of(value, len(fn.shape())), np.asarray(logs) - np.log(len(free))


def assert_exact(result, evidence, mean, sd):
    assert result.converged and result.diagnostics.corrected
    level = np.asarray(result.sample_posterior(KEY, 2000)["level"])
    assert_allclose(result.log_evidence, evidence, atol=0.15)
    assert_allclose([level.mean(), level.std()], [mean, sd], atol=0.2 * sd)


@pytest.mark.slow
@pytest.mark.parametrize("name", list(continuous_families()))
def test_every_prior_gives_the_exact_posterior(name):
    if (fn := families.build(name, float)).is_discrete:
        with pytest.raises(ValueError, match="Site 'value' is discrete"):
            SING(model).init(KEY, lambda: families.build(name))
        return
    result = run(SING(model), lambda: families.build(name))
    assert_exact(result, *exact(*weighted_prior(name, fn)))


@pytest.mark.slow
@pytest.mark.parametrize("name", list(continuous_families()))
def test_every_prior_has_a_start_inside_its_support(name):
    @jax.jit
    def heights():
        each = [families.build(name, *style) for style in ((int, 1), (float, 0), (float, 1))]
        return [
            jnp.zeros(()) if fn.is_discrete else fn.log_prob(typical_value(fn, 0)) for fn in each
        ]

    assert np.isfinite(heights()).all()


class Secretive(dist.Normal):
    """A user's own distribution, which raises what it likes."""

    @property
    def mean(self):
        raise KeyError("mean")

    def icdf(self, q):
        raise RuntimeError("icdf")


@pytest.mark.medium
def test_moments_and_quantiles_may_raise(monkeypatch):
    # An installed TensorFlow Probability that does not match JAX fails like this one.
    broken = types.ModuleType("tensorflow_probability")
    broken.__getattr__ = lambda name: 1 / 0 if name == "__path__" else getattr(sys, name)
    monkeypatch.setitem(sys.modules, "tensorflow_probability", broken)
    with pytest.raises(ZeroDivisionError):
        dist.Gamma(2.0).icdf(0.5)

    def awkward():
        variance = numpyro.sample("variance", dist.InverseGamma(1, 1))
        rate = numpyro.sample("rate", dist.Gamma(3, 2))
        level = numpyro.sample("level", Secretive(0.0, 1.0))
        x = latent_sde("x", LinearDrift(-rate), 1.0, dist.StudentT(2, jnp.zeros(1)), TIMES)
        observe("y", dist.Normal(level + x[:, 0], variance**0.5), DATA)

    sing = SING(awkward, num_particles=0)
    assert np.isfinite(sing.evaluate(sing.init(KEY)))


@pytest.mark.slow
def test_a_direction_is_refused_by_name_and_works_with_its_reparam():
    def prior():
        return families.build("ProjectedNormal", float)

    with pytest.raises(ValueError, match="Site 'value'.*ProjectedNormalReparam"):
        SING(model).init(KEY, prior)
    result = run(SING(numpyro.handlers.reparam(model, {"value": ProjectedNormalReparam()})), prior)
    assert_exact(result, *exact(*weighted_prior("ProjectedNormal", prior())))


FLAT = dist.ImproperUniform(dist.constraints.real, (), ())
STANDARD = dist.Normal(np.zeros(1), 1.0)


def flat_model(prior, first):
    level = numpyro.sample("level", prior())
    x = latent_sde("x", LinearDrift(-1.0), 1.0, first(), TIMES)
    observe("y", dist.Normal(level + x[:, 0], 0.5), DATA)


@pytest.mark.parametrize(
    ("prior", "first", "site"),
    [
        (FLAT, STANDARD, "level"),
        pytest.param(dist.Normal().mask(False), STANDARD, "level", marks=pytest.mark.slow),
        pytest.param(dist.Normal(), FLAT.expand([1]), "x", marks=pytest.mark.slow),
        pytest.param(dist.Normal().mask(np.array(True)), STANDARD, None, marks=pytest.mark.slow),
    ],
)
def test_a_comparison_warns_that_an_improper_prior_leaves_no_evidence(prior, first, site):
    result = run(SING(flat_model), lambda: prior, lambda: first)
    with warnings.catch_warnings(record=True, action="always", category=SINGWarning) as caught:
        compare_models({"only": result})
    found = [str(warning.message) for warning in caught]
    assert len(found) == (site is not None)
    assert all(f"'only' has an improper prior on '{site}'" in message for message in found)
