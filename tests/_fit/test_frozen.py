"""A frozen model's random effects and evidence, against Gaussian densities in closed form."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.autoguide import AutoNormal
from scipy import stats

from numpyro_sing import SING, LinearDrift, SINGWarning, latent_sde, observe
from tests.fitted import KEY, run

pytestmark = pytest.mark.filterwarnings("error:The sites:numpyro_sing.SINGWarning")

TIMES = np.arange(4.0)
WITHIN = np.exp(-np.abs(TIMES[:, None] - TIMES)) + 0.25 * np.eye(4)
RANDOM = np.random.default_rng(0)
Y, NEW = RANDOM.normal(0, 2, (2, 10, 1)) + RANDOM.normal(size=(2, 10, 4))


def path(name="x", times=TIMES):
    return latent_sde(name, LinearDrift(-1.0), 2**0.5, dist.Normal(jnp.zeros(1)), times)[..., 0]


def intercepts(times, y=None, count=10):
    spread = numpyro.param("spread", 1.0, constraint=dist.constraints.positive)
    with numpyro.plate("id", count if y is None else len(y)):
        level = numpyro.sample("level", dist.Normal(0, spread))
        observe("y", dist.Normal(level[:, None] + path("x", times), 0.5).to_event(1), y)


@functools.cache
def cohort():
    with jax.enable_x64(True):
        return run(SING(intercepts), TIMES, Y)


def open_sites(model, *args):
    sites = handlers.trace(handlers.seed(model, 0)).get_trace(*args)
    return {name for name, site in sites.items() if site["type"] in ("sample", "param")}


@pytest.mark.medium
def test_new_subjects_get_their_own_effects_or_a_warning():
    result = cohort()
    with pytest.warns(SINGWarning, match=r"\['level'\] have.*new_effects=True") as caught:
        run(SING(result.frozen_model()), TIMES, NEW)
    assert len(caught) == 1 and caught[0].filename.endswith("fitted.py")
    with pytest.raises(ValueError, match="Site 'level' was fitted with shape.*new_effects=True"):
        run(SING(result.frozen_model()), TIMES, NEW[:9])
    new = run(SING(result.frozen_model(new_effects=True)), TIMES, NEW[:9])
    exact = stats.multivariate_normal(cov=WITHIN + float(result.params["spread"]) ** 2)
    assert_allclose(new.log_evidence, exact.logpdf(NEW[:9]).sum(), atol=1e-3)


@pytest.mark.medium
def test_the_fitted_subjects_keep_their_effects_without_a_warning():
    frozen = cohort().frozen_model()
    SING(lambda y: frozen(TIMES, y=y)).init(KEY, Y.copy())
    for args in ((TIMES,), (TIMES, Y)):
        Predictive(frozen, num_samples=2)(KEY, *args)
    for args in ((2 * TIMES,), (TIMES, NEW)):
        with pytest.warns(SINGWarning, match="level"):
            Predictive(frozen, num_samples=2)(KEY, *args)
    with pytest.warns(SINGWarning, match="not known to be the fitted ones"):
        jax.eval_shape(handlers.seed(frozen, 0), TIMES, Y)


def brief(model, *args, **options):
    """Which sites are a trial's own does not depend on how far the fit got."""
    with pytest.warns(SINGWarning):
        return SING(model, num_particles=0, **options).run(KEY, 1, *args, progress_bar=False)


@pytest.mark.medium
@pytest.mark.parametrize(
    ("count", "guided"), [(1, False), (3, False), (10, True)], ids=["one", "few", "guide"]
)
def test_effects_that_were_inferred_with_the_other_sites(count, guided):
    guide = AutoNormal(handlers.block(handlers.seed(intercepts, 0), expose=["level"]))
    result = brief(intercepts, TIMES, Y[:count], **({"guide": guide} if guided else {}))
    assert open_sites(result.frozen_model(new_effects=True), TIMES, NEW) == {"level", "x", "y"}
    with pytest.warns(SINGWarning, match=r"\['level'\] have"):
        open_sites(result.frozen_model(), TIMES, NEW[:count])


def shifted(y, second=False):
    """With as many trials as times, only their uses tell the two sites apart."""
    shift, trend = numpyro.param("shift", jnp.zeros(4)), numpyro.param("trend", jnp.zeros(4))
    numpyro.factor("ridge", -jnp.sum(shift**2))
    with numpyro.plate("id", len(y)):
        observe("y", dist.Normal(path() + shift[:, None] + trend, 0.5).to_event(1), y)
    if second:
        observe("z", dist.Normal(path("w", TIMES[:2])), np.zeros(2))


@pytest.mark.medium
def test_a_param_is_an_effect_if_each_trial_reads_its_own_value():
    result = brief(shifted, Y[:4])
    found = open_sites(result.frozen_model(new_effects=True), NEW[:4])
    assert found == {"shift", "ridge", "x", "y"}
    with pytest.warns(SINGWarning, match=r"\['shift'\] have"):
        open_sites(result.frozen_model(), NEW[:4])


@pytest.mark.medium
def test_sites_that_may_be_effects_stay_frozen_and_are_named():
    frozen = brief(shifted, Y[:4], True).frozen_model(new_effects=True)
    with pytest.warns(SINGWarning, match=r"may have.*exclude=\['shift', 'trend'\]"):
        assert not {"shift", "trend"} & open_sites(frozen, NEW[:4], True)


def penalised(y, assay, table, weight):
    mean, other = numpyro.param("mean", 0.5), numpyro.param("other", 0.5)
    numpyro.factor("decay", -weight * mean**2 - 1)
    numpyro.factor("tie", -((mean - other) ** 2) - 1)
    numpyro.factor("assay", dist.Normal(mean).log_prob(assay).sum())
    numpyro.factor("table", dist.Normal(mean).log_prob(table["z"].to_numpy()).sum())
    numpyro.factor("constant", -2.0)
    with numpyro.plate("id", len(y)):
        numpyro.factor("decay_each", -(mean**2) - 1)
        numpyro.factor("y", dist.Normal(mean + path(), 0.5).log_prob(y).sum(-1))


@pytest.mark.medium
def test_held_out_evidence_leaves_out_the_factors_of_frozen_values_alone():
    assay, table = np.array([0.3, 1.0]), pd.DataFrame({"z": [1.0, 2.0]})
    result = run(SING(penalised), Y, assay, table, 3.0)
    mean, args = float(result.params["mean"]), (NEW[:3], assay, -table, 3.0)
    exact = stats.multivariate_normal(np.full(4, mean), WITHIN).logpdf(NEW[:3]).sum() - 2
    exact += stats.norm(mean).logpdf([*assay, *-table["z"]]).sum()
    assert_allclose(run(SING(result.frozen_model()), *args).log_evidence, exact, atol=1e-4)
    free = run(SING(result.frozen_model(exclude="other")), *args)
    assert_allclose(free.log_evidence, exact - 1, atol=1e-3)
