"""``callback`` and ``max_seconds``."""

import functools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.optim import Adam

from numpyro_sing import SING, ConvergenceWarning, gp_drift, kernels, latent_sde, observe
from tests.fitted import KEY, run

TIMES = np.linspace(0, 3, 31)
COUNTS = np.random.default_rng(0).poisson(np.exp(2 + np.sin(3 * TIMES)))
LEVELS = {
    "paths": lambda: 0.0,
    "param": lambda: numpyro.param("level", 0.0),
    "sampled": lambda: numpyro.sample("level", dist.Normal(0.0, 3.0)),
}


def model(level, drift=lambda: lambda x, t: -x, **options):
    x = latent_sde("x", drift(), 1.0, dist.Normal(jnp.zeros(1)), TIMES, **options)
    observe("y", dist.Poisson(jnp.exp(LEVELS[level]() + x[:, 0])), COUNTS)


@functools.cache
def sing(level):
    return SING(model, num_particles=0, level=level)


def halted(sing, at, **options):
    calls = []
    with pytest.warns(ConvergenceWarning, match="The callback ended"):
        result = run(sing, callback=lambda *seen: calls.append(seen) or seen[0] == at, **options)
    assert [step for step, _ in calls] == list(range(at + 1)) and not result.converged
    assert np.isfinite(result.sample_posterior(KEY, 5)["x"]).all()
    return result


@pytest.mark.medium
@pytest.mark.parametrize("level", LEVELS)
def test_a_halted_fit_is_usable_and_can_go_on(level):
    result = halted(sing(level), 1)
    assert len(result.losses) == 2 and result.diagnostics.status == "approximate"
    whole, resumed = run(sing(level)), run(sing(level), init_state=result.state)
    assert resumed.converged
    assert_allclose(resumed.losses[-1], whole.losses[-1], atol=0.05)


@pytest.mark.medium
@pytest.mark.parametrize("level", ["paths", "param"])
def test_a_callback_sees_every_loss_and_changes_nothing(level):
    seen = []
    result = run(sing(level), callback=lambda _, loss: seen.append(loss), max_seconds=1e6)
    assert result.converged
    assert_allclose(seen, result.losses, atol=1e-3)
    assert_allclose(result.losses[-1], run(sing(level)).losses[-1], atol=1e-4)


def test_a_time_limit_leaves_one_step():
    with pytest.warns(ConvergenceWarning, match="max_seconds=0"):
        result = run(sing("param"), max_seconds=0)
    assert len(result.losses) == 1 and not result.converged


@pytest.mark.slow
def test_it_ends_an_optimiser_and_the_refinement_of_grids_and_inducing_points():
    assert len(halted(SING(model, optim=Adam(0.1), level="param"), 2).losses) == 3
    assert len(halted(SING(model, level="param", max_step="auto"), 1).losses) == 2
    result = halted(SING(model, level="paths", drift=lambda: gp_drift("f", kernels.RBF())), 0)
    assert len(result.drifts["f"].inducing_points) > 1


@pytest.mark.float32
def test_a_callback_runs_in_the_callers_precision():
    seen = []
    run(sing("paths"), callback=lambda *_: seen.append(jnp.ones(1).dtype))
    assert set(seen) == {np.dtype("float32")}


@pytest.mark.medium
def test_a_model_keeps_keywords_of_these_names():
    def own(callback, **settings):
        assert (callback, settings["max_seconds"]) == (None, "its own")
        model("paths")

    assert run(SING(own, num_particles=0), callback=None, max_seconds="its own").converged


@pytest.mark.parametrize("options", [{"callback": 3}, {"max_seconds": -1}, {"max_seconds": np.nan}])
def test_refusals(options):
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(options))}` must be"):
        run(sing("paths"), **options)
