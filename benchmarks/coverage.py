"""How often 90% intervals hold the truth, over data sets drawn from a Poisson model's prior."""

import argparse
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import Predictive

from benchmarks import report
from numpyro_sing import SING, latent_sde, observe


def model(times, counts=None):
    rate = numpyro.sample("rate", dist.LogNormal(-1.5, 0.5))
    sigma = numpyro.sample("sigma", dist.HalfNormal(0.5))
    level = numpyro.sample("level", dist.Normal(1.0, 1.0))
    x = latent_sde("x", lambda x, t: -rate * x, sigma, dist.Normal(jnp.zeros(1), 1.0), times)
    observe("counts", dist.Poisson(jnp.exp(level + x[..., 0])), counts)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=200)
    count, times = parser.parse_args().data_sets, 0.5 * np.arange(100)
    truth = jax.device_get(Predictive(model, num_samples=count)(jax.random.key(0), times))
    sing, hits, events = (
        SING(model, num_particles=0),
        {name: [] for name in ("rate", "sigma", "level", "x")},
        Counter(),
    )
    for i in range(count):
        result, _, notes = report.timed_run(sing, i, 200, times, truth["counts"][i])
        events.update([result.diagnostics.method, *notes])
        draws = result.sample_posterior(jax.random.key(i), 500)
        for name, found in hits.items():
            low, high = np.quantile(draws[name], [0.05, 0.95], axis=0)
            found.append(np.mean((low <= truth[name][i]) & (truth[name][i] <= high)))
    report.header("site", "coverage")
    for name, found in hits.items():
        report.row(name, f"{np.mean(found):.1%}")
    print(dict(events))


if __name__ == "__main__":
    main()
