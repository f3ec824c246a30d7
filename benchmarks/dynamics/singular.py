"""Influenza and a FitzHugh-Nagumo neuron, each with one noise for two states."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.distributions import constraints
from scipy import stats

from benchmarks.dynamics.bootstrap import bootstrap_filter, importance_sample
from benchmarks.real import data_path
from benchmarks.report import header, parser, print_warnings, row, timed_run
from numpyro_sing import SING, latent_sde, observe

FLU_PRIORS = {"beta": (0.5, 0.5), "gamma": (-0.7, 0.5), "sigma": (-1.0, 0.7)}
NEURON_PRIORS = {"speed": (2.3, 0.3), "gain": (0.4, 0.3), "sigma": (-1.0, 0.7)}
FIRST, FIRST_SD = np.log([760.0, 2.0]), np.array([0.005, 0.5])
STEP, EVERY = 0.02, 2  # of the neuron, and the steps between its readings


def sites(priors):
    return [numpyro.sample(name, dist.LogNormal(*prior)) for name, prior in priors.items()]


def influenza(days, in_bed=None):
    beta, gamma, sigma = sites(FLU_PRIORS)

    def contacts(x):
        return x[0] * x[1] / 763 * jnp.array([-1.0, 1.0])

    x = latent_sde(
        "x",
        lambda x, t: beta * contacts(x) - jnp.array([0.0, gamma * x[1]]),
        lambda x, t: sigma * contacts(x)[:, None],
        dist.LogNormal(FIRST, FIRST_SD),
        days,
        support=constraints.positive,
        max_step=0.1,
    )
    observe("in_bed", dist.NegativeBinomial2(x[:, 1], 30.0), in_bed)


def influenza_filter(days, in_bed):
    def advance(p, z, key, row):
        def step(z, kick):
            noise = p[2] * jnp.exp(z[::-1]) / 763 * jnp.array([[-1.0], [1.0]])
            drift = p[0] / p[2] * noise - jnp.array([[0.0], [p[1]]]) - noise**2 / 2
            return z + 0.1 * drift + 0.1**0.5 * noise * kick, None

        return jnp.where(
            row[0], jax.lax.scan(step, z.T, jax.random.normal(key, (10, len(z))))[0].T, z
        )

    return bootstrap_filter(
        lambda p, key, count: FIRST + FIRST_SD * jax.random.normal(key, (count, 2)),
        advance,
        lambda p, z, row: dist.NegativeBinomial2(
            jnp.exp(z[:, 1]), 30.0, validate_args=False
        ).log_prob(row[1]),
        (days > days[0], in_bed),
        4000,
    )


def neuron_drift(p, v, w):
    return jnp.stack([p[0] * (v - v**3 - w), p[1] * v - w + 0.8], -1)


def neuron(times, voltage=None):
    p, first = sites(NEURON_PRIORS), dist.Normal(jnp.zeros(2), 0.3)
    noise = jnp.array([0.0, p[2]])
    x = latent_sde("x", lambda x, t: neuron_drift(p, *x), noise, first, times, max_step=STEP)
    observe("voltage", dist.Normal(x[:, 0], 0.1), voltage)


def neuron_step(p, x, kick):
    noise = p[2] * STEP**0.5 * kick[..., None] * jnp.array([0.0, 1.0])
    return x + STEP * neuron_drift(p, x[..., 0], x[..., 1]) + noise


def neuron_data(count=200, seed=0):
    rng, x = np.random.default_rng(seed), [np.zeros(2)]
    for kick in rng.normal(size=(count - 1) * EVERY):
        x.append(np.asarray(neuron_step((10.0, 1.5, 0.3), x[-1], np.asarray(kick))))
    return STEP * EVERY * np.arange(count), rng.normal(np.array(x)[::EVERY, 0], 0.1)


def neuron_filter(times, voltage):
    def advance(p, x, key, row):
        moved = x
        for kick in jax.random.normal(key, (EVERY, len(x))):
            moved = neuron_step(p, moved, kick)
        return jnp.where(row[0], moved, x)

    return bootstrap_filter(
        lambda p, key, count: 0.3 * jax.random.normal(key, (count, 2)),
        advance,
        lambda p, x, row: jax.scipy.stats.norm.logpdf(row[1], x[:, 0], 0.1),
        (times > 0, voltage),
        4000,
    )


def main():
    options, messages = parser(__doc__).parse_args(), []
    flu = pd.read_csv(data_path("boarding_school_flu.csv"))
    header("model", "shift, sd", "sd factor", "error in log p(y)", "the oracle's ESS")
    for model, priors, make_filter, args in (
        (influenza, FLU_PRIORS, influenza_filter, (flu.day.to_numpy(float), flu.in_bed.to_numpy())),
        (neuron, NEURON_PRIORS, neuron_filter, neuron_data()),
    ):
        sing, run, found, exact = SING(model), make_filter(*args), [], None

        def log_density(logs, key, run=run, priors=priors):
            return (
                run(np.exp(logs), key)
                + stats.norm.logpdf(logs, *np.transpose([*priors.values()])).sum()
            )

        for key in range(options.seeds):
            fit = timed_run(sing, key, 200, *args)
            draws = fit.result.sample_posterior(key, 1000)
            logs, messages = np.log([draws[name] for name in priors]), messages + fit.warnings
            count = 100 if options.quick else 400
            exact = exact or importance_sample(log_density, logs.mean(1), np.cov(logs), count)
            shift, ratio = (logs.mean(1) - exact[0]) / exact[1], np.log(logs.std(1) / exact[1])
            found.append(
                [
                    abs(shift).max(),
                    np.exp(abs(ratio).max()),
                    abs(fit.result.log_evidence - exact[2]),
                ]
            )
            print(f"{fit.seconds:.0f} s", logs.mean(1), logs.std(1), fit.result.log_evidence)
        row(model.__name__, *(f"{figure:.2f}" for figure in np.max(found, 0)), f"{exact[3]:.0f}")
    print_warnings(messages)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
