"""Sites, handlers and control flow mean under SING what they mean to NumPyro."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import log_density, potential_energy
from scipy import stats

from numpyro_sing import (
    SING,
    LinearDrift,
    SINGWarning,
    gp_drift,
    kernels,
    latent_sde,
    marginalize,
    observe,
)
from numpyro_sing._model import read, to_values, unflatten
from tests.fitted import KEY, run

TIMES = np.arange(6.0)
PRIOR = np.exp(-np.abs(TIMES[:, None] - TIMES))
DATA = np.array([1.0, 2.0, 0.5, -1.0, 3.0, 2.0])
SEEN = np.array([True, False, True, True, False, True])


def stationary(drift=None):
    drift = drift or LinearDrift(-1.0)
    return latent_sde("x", drift, 2**0.5, dist.Normal(jnp.zeros(1)), TIMES)[..., 0]


def scanned(name, reverse=False):
    def step(last, width):
        value = numpyro.sample(name, dist.Uniform(last - width, last + width))
        observe(f"{name}_seen", dist.Normal(value * jnp.ones(3), width), DATA[:3])
        return value, value

    return scan(step, 0.0, jnp.arange(1.0, 4.0), reverse=reverse)[1]


def plated(name):
    with numpyro.plate(f"{name}_plate", 3):
        numpyro.factor(f"{name}_factor", -0.3)
        return numpyro.sample(name, dist.Normal(jnp.zeros(2)).to_event(1))


def branched(name):
    arms = (lambda _, m=m: numpyro.sample(name, dist.LogNormal(m)) for m in (0.0, 1.0))
    return cond(jnp.array(False), *arms, None)


def twice(name):
    numpyro.param(name, 2.0, constraint=dist.constraints.positive)
    return numpyro.param(name)


SITES = {
    "plain": lambda name: numpyro.sample(name, dist.Normal(1.0, 2.0)),
    "shaped": lambda name: numpyro.sample(name, dist.Gamma(2.0), sample_shape=(3,)),
    "simplex": lambda name: jnp.ravel(numpyro.sample(name, dist.Dirichlet(jnp.ones(3))))[0],
    "param": lambda name: numpyro.param(name, 0.5),
    "mutable": lambda name: numpyro.primitives.mutable(name, 0.5),
    "imputed": lambda name: numpyro.sample(
        name, dist.Normal(jnp.zeros(6)), obs=DATA, obs_mask=SEEN
    ),
    "scanned": scanned,
    "reversed": lambda name: scanned(name, True),
    "plated": plated,
    "branched": branched,
}
HANDLERS = {
    "none": lambda name: contextlib.nullcontext(),
    "scope": lambda name: handlers.scope(prefix="in"),
    "scale": lambda name: handlers.scale(scale=2.5),
    "mask": lambda name: handlers.mask(mask=jnp.array(False)),
    "block": lambda name: handlers.block(hide=[name]),
    "condition": lambda name: handlers.condition(data={f"{name}_seen": jnp.ones((3, 3))}),
    "lift": lambda name: handlers.lift(prior=dist.Normal()),
    "do": lambda name: handlers.do(data={name: 0.7}),
    "reparam": lambda name: handlers.reparam(
        config=lambda site: (
            LocScaleReparam(0.0)
            if site["name"] == name and type(site["fn"]) is dist.Normal
            else None
        )
    ),
}
PARTS = st.tuples(st.sampled_from(list(SITES)), st.sampled_from(list(HANDLERS)))


@pytest.mark.slow
@settings(max_examples=25)
@given(parts=st.lists(PARTS, min_size=1, max_size=2), around=st.sampled_from(["none", "scope"]))
def test_random_models_have_numpyros_sites_and_density_or_are_refused_by_name(parts, around):
    def model():
        level = 0.0
        for i, (site, handler) in enumerate(parts):
            with HANDLERS[handler](f"site{i}"):
                value = jnp.ravel(SITES[site](f"site{i}"))
            level += value @ jnp.arange(1.0, len(value) + 1)
        with HANDLERS[around](""):
            x = stationary()
            with handlers.scale(scale=np.array([1.0, 2.0])):
                observe("y", dist.Normal(level + x.reshape(2, 3)).to_event(1), DATA.reshape(2, 3))

    try:
        problem = SING(model)._engine.prepare(KEY, (), {}).problem
    except ValueError as error:
        assert str(error).startswith("Site '")
        assert any(
            h == "block" or (h == "scope" and s in ("scanned", "reversed", "branched"))
            for s, h in parts
        )
        return
    structure, random = problem.structure, np.random.default_rng(0)
    paths = {structure.paths[0].name: random.normal(size=(6, 1))}

    @jax.jit
    def both(vector):
        values = to_values(problem, vector, True)[0] | paths
        reading = read(problem, values)
        own = sum(reading.term(term.name).sum() for term in structure.terms)
        own += sum(sde.transition_log_prob(paths[name]) for name, sde in reading.sdes.items())
        theirs, sites = log_density(handlers.seed(model, 0), (), {}, values)
        latent = {n for n, s in sites.items() if s["type"] == "sample" and not s["is_observed"]}
        assert latent == {hyper.name for hyper in structure.sampled} | set(paths)
        return own, theirs

    assert_allclose(*both(random.normal(size=structure.num_coordinates)), rtol=1e-10)


@pytest.mark.parametrize("site", ["scanned", "reversed", "branched", "shaped"])
def test_coordinates_have_the_jacobian_that_nuts_uses(site):
    def model():
        observe("y", dist.Normal(stationary() + jnp.ravel(SITES[site]("a"))[0]), DATA)

    problem = SING(model)._engine.prepare(KEY, (), {}).problem
    vector, path = np.linspace(-1, 1, problem.structure.num_coordinates), {"x": DATA[:, None]}
    values, log_jacobian = to_values(problem, vector, True)
    free = unflatten(problem.structure.hypers, jnp.asarray(vector))
    energy = jax.jit(lambda: potential_energy(model, (), {}, free | path))()
    assert_allclose(
        jax.jit(lambda: log_density(model, (), {}, values | path)[0])() + log_jacobian, -energy
    )


@pytest.mark.medium
def test_a_random_walk_in_a_scan_gets_its_exact_posterior():
    def model():
        def step(last, _):
            return (numpyro.sample("bias", dist.Normal(last, 1.0)),) * 2

        bias = scan(step, 0.0, None, length=3)[1]
        observe("y", dist.Normal(stationary() + jnp.repeat(bias, 2), 0.5), DATA)

    walk, spread = np.minimum.outer(*[np.arange(1, 4)] * 2), np.repeat(np.eye(3), 2, 0)
    gain = walk @ spread.T @ np.linalg.inv(spread @ walk @ spread.T + PRIOR + 0.25 * np.eye(6))
    result = run(SING(model))
    draws = result.sample_posterior(KEY, 1000)["bias"]
    assert_allclose(draws.mean(0), gain @ DATA, atol=0.1)
    assert_allclose(draws.std(0), np.sqrt(np.diag(walk - gain @ spread @ walk)), rtol=0.12)
    assert "bias" not in handlers.trace(handlers.seed(result.frozen_model(), 0)).get_trace()
    found = log_density(marginalize(model), (), {}, {"bias": jnp.ones(3)})[0]
    expected = stats.multivariate_normal(np.ones(6), PRIOR + 0.25 * np.eye(6)).logpdf(DATA)
    assert_allclose(found, expected + stats.norm.logpdf([1, 0, 0]).sum())


def test_obs_mask_integrates_out_the_missing_values_and_draws_them():
    def model():
        numpyro.sample("y", dist.Normal(stationary(), 0.5), obs=DATA, obs_mask=SEEN)

    result, total = run(SING(model)), PRIOR + 0.25 * np.eye(6)
    seen = total[SEEN][:, SEEN]
    assert_allclose(-result.losses[-1], stats.multivariate_normal(cov=seen).logpdf(DATA[SEEN]))
    gain = total[:, SEEN] @ np.linalg.inv(seen)
    draws = result.sample_posterior(KEY, 4000)["y"]
    assert_allclose(draws.mean(0), gain @ DATA[SEEN], atol=0.06)
    assert_allclose(draws.var(0), np.diag(total - gain @ total[SEEN]), atol=0.08)


@pytest.mark.medium
def test_a_covariate_imputed_by_obs_mask_gets_its_exact_posterior():
    def model():
        z = numpyro.sample("z", dist.Normal(jnp.zeros(6)), obs=np.ones(6), obs_mask=SEEN)
        observe("y", dist.Normal(stationary() + z, 0.5), DATA)

    total, result = PRIOR + np.diag(0.25 + ~SEEN), run(SING(model))
    mean = np.where(SEEN, 1, np.linalg.solve(total, DATA - SEEN))
    assert_allclose(result.sample_posterior(KEY, 1000)["z"].mean(0), mean, atol=0.1)
    evidence = stats.multivariate_normal(SEEN, total).logpdf(DATA) + 4 * stats.norm.logpdf(1)
    assert_allclose(-result.losses[-1], evidence, atol=0.15)


@pytest.mark.slow
def test_a_gp_under_scope_and_a_custom_vjp_change_nothing():
    def gp():
        drift = gp_drift("f", kernels.RBF(1.0, 0.01), np.linspace(-1, 3, 3)[:, None])
        observe("y", dist.Normal(stationary(drift), 0.5), DATA)

    scoped = run(SING(handlers.scope(gp, "a")))
    assert_allclose(scoped.losses[-1], run(SING(gp)).losses[-1])
    assert set(scoped.drifts) == {"a/f"}

    custom = jax.custom_vjp(lambda x: jnp.tanh(x))
    custom.defvjp(lambda x: (jnp.tanh(x), x), lambda x, g: (g / jnp.cosh(x) ** 2,))

    def squashed(squash):
        return lambda: observe("y", dist.Normal(stationary(lambda x, t: -0.1 * squash(x))), DATA)

    assert_allclose(*(run(SING(squashed(squash))).losses[-1] for squash in (custom, jnp.tanh)))


def level_model(likelihood=lambda signal: dist.Normal(signal, 0.5)):
    level = numpyro.sample("level", dist.Normal(0.0, 2.0))
    observe("y", likelihood(level + stationary() * numpyro.sample("gain", dist.LogNormal())), DATA)


@pytest.mark.medium
def test_marginalize_works_under_handlers_or_names_the_site():
    marginal, values = marginalize(level_model), {"level": 0.6, "gain": 1.2}
    plain = log_density(marginal, (), {}, values)[0]
    scoped = {f"a/{name}": value for name, value in values.items()}
    assert_allclose(log_density(handlers.scope(marginal, "a"), (), {}, scoped)[0], plain)
    assert_allclose(log_density(handlers.condition(marginal, values), (), {}, {})[0], plain)
    free = handlers.reparam(marginal, {"level": LocScaleReparam(0.0)})
    found = log_density(free, (), {}, {"level_decentered": 0.3, "gain": 1.2})[0]
    assert_allclose(found, plain + np.log(2))
    with pytest.raises(ValueError, match="'y' is inside the collapsed bound.*Condition the model"):
        log_density(handlers.condition(marginal, {"y": -DATA}), (), {}, values)


@pytest.mark.medium
def test_marginalize_has_the_second_derivatives_of_the_likelihood():
    def ours(v):
        return log_density(marginal, (), {}, {"level": v[0], "gain": v[1]})[1]["collapsed_bound"][
            "fn"
        ].log_factor

    def exact(v):
        covariance = v[1] ** 2 * PRIOR + 0.25 * np.eye(6)
        return dist.MultivariateNormal(v[0] * jnp.ones(6), covariance).log_prob(DATA)

    marginal, at = marginalize(level_model), jnp.array([0.6, 1.2])
    assert_allclose(jax.hessian(ours)(at), jax.hessian(exact)(at), rtol=2e-3)


def hidden_draw():
    with handlers.block():
        level = numpyro.sample("level", dist.Normal())
    observe("y", dist.Normal(level + stationary()), DATA)


def hidden_in(statement, handler):
    with HANDLERS[handler]("a"):
        level = statement("a").sum()
    observe("y", dist.Normal(level + stationary()), DATA)


def param_in_scan():
    level = scan(lambda c, _: (c + numpyro.param("a", 1.0), None), 0.0, None, length=2)[0]
    observe("y", dist.Normal(level + stationary()), DATA)


def path_in_scan():
    scan(lambda c, _: (c, stationary()), 0.0, None, length=2)


def two_trials(scales):
    with numpyro.plate("trials", 2):
        scales = numpyro.sample("scales", dist.HalfNormal()) if scales is None else scales
        x = latent_sde("x", LinearDrift(-np.eye(2)), scales, dist.Normal(jnp.zeros(2)), TIMES)
    observe("y", dist.Normal(x[..., 0]), DATA)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (hidden_draw, "'y' depends on a random draw.*handlers.block"),
        (param_in_scan, "'a'.*param inside scan.*before the scan"),
        (lambda: hidden_in(scanned, "block"), "'a'.*hides or renames"),
        (lambda: hidden_in(branched, "scope"), "'a'.*hides or renames"),
        (path_in_scan, "'x'.*inside scan"),
        (lambda: two_trials(None), "'scales' has a value for each of the 2 trials.*inputs="),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(model, message):
    with pytest.raises(ValueError, match=message):
        SING(model).init(KEY)


@pytest.mark.medium
@pytest.mark.filterwarnings("error::numpyro_sing.SINGWarning")
def test_scales_that_could_be_by_trial_or_by_state_warn_with_a_remedy_that_does_not():
    with pytest.warns(SINGWarning, match="2 trials and 2 states.*jnp.diag"):
        by_state = run(SING(two_trials), np.array([0.5, 2.0]))
    assert_allclose(run(SING(two_trials), np.diag([0.5, 2.0])).losses, by_state.losses)


def test_a_param_may_be_stated_twice():
    def model():
        observe("y", dist.Normal(stationary(), twice("noise")), DATA)

    grid = np.linspace(0.5, 3, 500)
    scores = [stats.multivariate_normal(cov=PRIOR + s**2 * np.eye(6)).logpdf(DATA) for s in grid]
    assert_allclose(run(SING(model)).params["noise"], grid[np.argmax(scores)], atol=0.01)
