"""Standard errors beside published and exact ones, and tests on the residuals of counts."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

from benchmarks import real
from benchmarks.published import FUR_SEAL_ERRORS
from benchmarks.report import header, parser, row, timed_run
from numpyro_sing import SING, LinearDrift, latent_sde, observe

LAGS, LEVEL = 15, 0.05


def standard_errors():
    header("series", "SING", "reference")
    model, args = real.fur_seal()
    result = timed_run(SING(model), 0, 200, *args).result
    logs = np.hstack(
        [result.standard_errors[name] / result.params[name] for name in ("tau", "sigma", "beta")]
    )
    row("fur seal, logs", logs.round(4), FUR_SEAL_ERRORS)
    model, (times, index, volume) = real.nile()
    result, years = timed_run(SING(model), 0, 200, times, index, volume).result, times - times[0]

    def loss(p):
        covariance = (
            1e10 + p[0] ** 2 * np.minimum(years[:, None], years) + p[1] ** 2 * np.eye(len(years))
        )
        return -dist.MultivariateNormal(1000.0, covariance).log_prob(volume)

    hessian = jax.hessian(loss)(jnp.array([result.params["sigma"], result.params["noise"]]))
    found = np.array([result.standard_errors[name] for name in ("sigma", "noise")])
    row("Nile", found.round(3), np.sqrt(np.diag(np.linalg.inv(hessian))).round(3))


def seasonal(y, period, level=1.5):
    times = np.arange(float(len(y)))
    level = numpyro.param("level", 0.0) if level is None else level
    x = latent_sde("x", LinearDrift(-0.2), 0.2, dist.Normal(jnp.zeros(1), 0.1**0.5), times)
    observe(
        "y", dist.Poisson(jnp.exp(level + 0.6 * jnp.sin(2 * np.pi * times / period) + x[:, 0])), y
    )


def simulate(seed, size, concentration=None):
    rng, x = np.random.default_rng(seed), np.zeros(size)
    for t, kick in enumerate(rng.normal(size=size)):
        x[t] = np.exp(-0.2) * x[t - 1] + kick * np.sqrt(0.1 * (1 - np.exp(-0.4) * (t > 0)))
    rate = np.exp(1.5 + 0.6 * np.sin(2 * np.pi * np.arange(size) / 12) + x)
    return rng.poisson(
        rate * (rng.gamma(concentration, 1 / concentration, size) if concentration else 1)
    )


def rejections(residuals):
    """By Kolmogorov and Smirnov against the standard normal, and by Ljung and Box."""
    size, lags, centred = len(residuals), np.arange(1, LAGS + 1), residuals - residuals.mean()
    correlations = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / (centred @ centred)
    statistic = size * (size + 2) * np.sum(correlations**2 / (size - lags))
    return stats.kstest(residuals, "norm").pvalue < LEVEL, stats.chi2.sf(statistic, LAGS) < LEVEL


def main():
    made = parser(__doc__)
    made.set_defaults(seeds=100)
    options, sing = made.parse_args(), SING(seasonal, num_particles=0)
    header("model", "rejected as not standard normal", "as not independent")
    for label, period, concentration, share in (
        ("true", 12.0, None, 1),
        ("period 10", 10.0, None, 5),
        ("overdispersed data", 12.0, 2.0, 5),
    ):
        seeds = range(max(options.seeds // share, 1))
        fits = (
            timed_run(sing, 0, 100, simulate(seed, 300, concentration), period).result
            for seed in seeds
        )
        found = [
            rejections(fit.residuals(seed)["y"]) for seed, fit in zip(seeds, fits, strict=True)
        ]
        row(label, *(f"{count} of {len(seeds)}" for count in np.sum(found, 0)))
    fit, begun = (
        timed_run(SING(seasonal, level=None), 0, 100, simulate(0, 1000), 12.0),
        time.perf_counter(),
    )
    fit.result.residuals(0)
    seconds = time.perf_counter() - begun
    print(f"\n1,000 counts: the fit takes {fit.seconds:.1f} s, and residuals {seconds:.1f} s")
    standard_errors()


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
