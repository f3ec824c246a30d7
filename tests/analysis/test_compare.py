from types import SimpleNamespace

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import potential_energy

from numpyro_sing import ApproximationWarning, compare
from tests import fitted
from tests.fitted import KEY, LEVEL_ARGS

NORMAL = np.random.default_rng(0).normal(size=(2, 1000, 3))


def compare_draws(ours, theirs):
    result = SimpleNamespace(sample_posterior=lambda key, count: ours)
    return compare(result, SimpleNamespace(get_samples=lambda group_by_chain: theirs))


@pytest.mark.slow
def test_an_exact_fit_agrees_with_nuts():
    result = fitted.level()[1]
    model = handlers.substitute(fitted.level_model, {"noise": result.params["noise"]})
    potential = jax.jit(lambda z: potential_energy(model, LEVEL_ARGS, {}, z))
    mcmc = MCMC(NUTS(potential_fn=potential), num_warmup=300, num_samples=3000, progress_bar=False)
    mcmc.run(jax.random.key(1), init_params={"level": jnp.zeros(()), "x": jnp.zeros((8, 1))})
    found = compare(result, mcmc, key=KEY, num_samples=1000)
    assert set(found) == {"level", "x"}
    for site in found.values():
        assert_allclose(site.shift, 0, atol=0.2)
        assert_allclose(site.sd_ratio, 1, atol=0.13)


def test_known_shifts_and_ratios_are_reported_printed_and_plotted():
    theirs = {"a": 3 * NORMAL * [1, 1, 0], "constant": 0 * NORMAL, "only theirs": NORMAL}
    pooled = theirs["a"].reshape(-1, 3)
    ours = (pooled - pooled.mean(0)) * [0.5, 1.1, 1] + pooled.mean(0) + pooled.std(0) * [0.1, -2, 0]
    found = compare_draws({"a": ours, "constant": 0 * ours}, theirs)
    assert list(found) == ["a"]
    assert_allclose(found["a"].shift, [0.1, -2, np.nan])
    assert_allclose(found["a"].sd_ratio, [0.5, 1.1, np.nan])
    assert_allclose(found["a"].ess, [2000, 2000, np.nan], rtol=0.2)
    assert str(found).splitlines()[1].split()[:5] == ["a", "3", "-2.00", "0.50", "1.00"]
    ax = found.plot()
    assert_allclose(ax.collections[-1].get_offsets()[:2], [[0.1, 0.5], [-2, 1.1]])
    plt.close(ax.figure)


def test_chains_that_disagree_warn():
    with pytest.warns(ApproximationWarning, match="MCMC has not mixed at 'a'"):
        compare_draws({"a": NORMAL[0]}, {"a": NORMAL + np.arange(2)[:, None, None]})


def test_runs_of_different_models_are_refused():
    with pytest.raises(ValueError, match=r"Site 'a' has shape \(2,\) in the result and \(3,\)"):
        compare_draws({"a": NORMAL[0, :, :2]}, {"a": NORMAL})
    with pytest.raises(ValueError, match="share no site"):
        compare_draws({"a": NORMAL[0]}, {"b": NORMAL})
