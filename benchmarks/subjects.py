"""Random effects: a linear model beside its exact posterior, and counts beside NUTS."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, Predictive, init_to_median
from scipy import special, stats

from benchmarks.report import header, parser, peak_gib, print_warnings, row, timed_run
from numpyro_sing import SING, LatentSDEReparam, LinearDrift, compare, latent_sde, observe

TIMES = np.arange(20.0)


def intercepts(y):
    spread = numpyro.sample("spread", dist.HalfNormal(1.0))
    with numpyro.plate("subjects", len(y)):
        level = numpyro.sample("level", dist.Normal(0.0, spread))
        x = latent_sde("x", LinearDrift(-0.5), 0.8, dist.Normal(jnp.zeros(1), 0.8), TIMES)
        observe("y", dist.Normal(level[:, None] + x[..., 0], 0.4).to_event(1), y)


def linear(count):
    within, grid = (
        0.64 * np.exp(-0.5 * abs(TIMES[:, None] - TIMES)) + 0.16 * np.eye(20),
        np.linspace(0.3, 1.5, 600),
    )
    y = np.random.default_rng(0).multivariate_normal(0 * TIMES, within + 0.49, count)
    weights = special.softmax(
        [stats.multivariate_normal(cov=within + s**2).logpdf(y).sum() - s**2 / 2 for s in grid]
    )
    mean, begun = weights @ grid, time.perf_counter()
    sd, fit = np.sqrt(weights @ grid**2 - mean**2), timed_run(SING(intercepts), 0, 200, y)
    draws = fit.result.sample_posterior(1, 1000)["spread"]
    figures = abs(draws.mean() - mean) / sd, draws.std() / sd, peak_gib()
    row(
        count,
        f"{fit.seconds:.0f}",
        f"{time.perf_counter() - begun:.0f}",
        *(f"{x:.2f}" for x in figures),
    )
    return fit.warnings


def counts(y=None, count=None):
    """Each subject has a level and a log rate of return to it, which are correlated."""
    centre = numpyro.sample("centre", dist.Normal(jnp.array([1.5, -1.0]), 0.7).to_event(1))
    spread = numpyro.sample("spread", dist.LogNormal(-0.7, 0.4).expand([2]).to_event(1))
    correlation = numpyro.sample("correlation", dist.Uniform(-1.0, 1.0))
    root = spread[:, None] * jnp.array([[1.0, 0.0], [correlation, jnp.sqrt(1 - correlation**2)]])
    with numpyro.plate("subjects", count or len(y)):
        own = (
            centre + numpyro.sample("standard", dist.Normal(jnp.zeros(2), 1.0).to_event(1)) @ root.T
        )
        drift = LinearDrift(-jnp.exp(own[:, 1, None, None]))
        x = latent_sde("x", drift, 0.5, dist.Normal(jnp.zeros(1), 0.6), TIMES)
        observe("y", dist.Poisson(jnp.exp(own[:, :1] + x[..., 0])).to_event(1), y)


def arguments(count, seed):
    truth = {"centre": np.array([1.5, -1.0]), "spread": np.array([0.6, 0.5]), "correlation": 0.5}
    draw = Predictive(numpyro.handlers.condition(counts, truth), num_samples=1)
    return (np.asarray(draw(jax.random.key(seed), count=count)["y"][0]),)


def beside_nuts(draws):
    (y,) = arguments(60, 0)
    fit, begun = timed_run(SING(counts), 0, 200, y), time.perf_counter()
    form = numpyro.handlers.reparam(counts, {"x": LatentSDEReparam()})
    mcmc = MCMC(
        NUTS(form, init_strategy=init_to_median),
        num_warmup=draws // 3,
        num_samples=draws,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), y)
    jax.block_until_ready(mcmc.get_samples())
    seconds, begun = time.perf_counter() - begun, time.perf_counter()
    print(compare(fit.result, mcmc, num_samples=1000))
    drawing = time.perf_counter() - begun
    print(f"SING {fit.seconds:.0f} s, and {drawing:.0f} s for draws; NUTS {seconds:.0f} s")
    return fit.warnings


def main():
    made = parser(__doc__)
    made.add_argument("--subjects", nargs="*", type=int, default=[100, 1000])
    made.add_argument("--draws", type=int, default=1500, help="of NUTS; 0 leaves the counts out")
    options = made.parse_args()
    header("subjects", "run, s", "with 1,000 draws", "shift, sd", "sd ratio", "peak GiB")
    messages = [message for count in options.subjects for message in linear(count)]
    print_warnings(messages + (beside_nuts(options.draws) if options.draws else []))


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
