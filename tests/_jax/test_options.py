import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

from numpyro_sing import SING, latent_sde, observe
from numpyro_sing._jax import options
from tests import fitted
from tests.conftest import SHIPPED_OPTIONS


def model(counts):
    initial = dist.Normal(jnp.zeros(1), 1.0)
    x = latent_sde("x", lambda x, t: -jnp.sin(x), 0.5, initial, 0.1 * np.arange(20))
    observe("counts", dist.Poisson(jnp.exp(x[:, 0])), counts)


@pytest.mark.slow
@pytest.mark.skipif(not options.on_cpu(), reason="the options are those of the CPU compiler")
def test_the_shipped_options_change_no_result_and_an_unknown_one_is_dropped(monkeypatch):
    losses = []
    for chosen in (SHIPPED_OPTIONS, {"xla_cpu_no_such_option": True}):
        monkeypatch.setattr(options, "_CPU_OPTIONS", chosen)
        assert bool(options.compiler_options(False)) == (chosen is SHIPPED_OPTIONS)
        losses.append(fitted.run(SING(model), np.arange(20) % 4).losses[-1])
    assert_allclose(*losses, rtol=1e-9)
