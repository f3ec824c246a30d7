"""Fits of five ragged trials on every device: python -m tests.sharded OUT [ADDRESS PROCESS]"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

from numpyro_sing import SING, gp_drift, kernels, latent_sde, observe

TIMES, LENGTHS = 0.1 * np.arange(30), np.array([30, 12, 30, 25, 7])
COUNTS = np.random.default_rng(0).poisson(np.exp(1 + np.sin(TIMES + np.arange(5)[:, None])))
COUNTS = np.where(np.arange(30) < LENGTHS[:, None], COUNTS, np.nan)


def model(counts, gp):
    sigma = numpyro.param("sigma", 0.5, constraint=dist.constraints.positive)
    drift = gp_drift("f", kernels.RBF(), np.linspace(-1, 2, 4)[:, None]) if gp else cubic
    x = latent_sde("x", drift, sigma, dist.Normal(jnp.ones(1), 1.0), TIMES, lengths=LENGTHS)
    observe("counts", dist.Poisson(jnp.exp(x[..., 0])), counts)


def cubic(x, t):
    return 1 - x**3 / 2


def fit(devices, gp):
    sing = SING(model, devices=devices, gp=gp)
    result = sing.run(jax.random.key(0), 50, COUNTS, progress_bar=False)
    assert result.converged
    draws = result.sample_posterior(jax.random.key(1), 3)["x"]
    return sing, {"loss": result.losses[-1], "sigma": result.params["sigma"], "draws": draws}


if __name__ == "__main__":
    several = len(sys.argv) > 2
    jax.config.update("jax_num_cpu_devices", 1 if several else 3)
    if several:
        jax.distributed.initialize(
            sys.argv[2], 2, int(sys.argv[3]), coordinator_bind_address=sys.argv[2]
        )
    sing, figures = fit(jax.devices(), gp=not several)
    np.savez(sys.argv[1], devices=jax.device_count(), **figures)
    if several:
        with pytest.raises(ValueError, match="processes were given different"):
            sing.init(jax.random.key(0), COUNTS + jax.process_index())
