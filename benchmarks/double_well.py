"""A double well with sparse, noisy observations, beside an exact smoother on a grid of states.

The state is seen directly, and then through its square, which leaves its sign unknown.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.stats import norm

from benchmarks.exact import moments, smooth
from benchmarks.report import header, parser, print_warnings, row, timed_run
from numpyro_sing import SING, latent_sde, observe

STEP, SIGMA, NOISE, EVERY = 0.02, 1.0, 0.5, 25
STATES = np.linspace(-3.5, 3.5, 351)  # a seventh of a step's sd apart


def drift(x, t=None):
    return 4 * x * (1 - x**2)


def make_model(power):
    def model(times, y=None):
        x = latent_sde("x", drift, SIGMA, dist.Normal(jnp.zeros(1), 1.0), times)
        observe("y", dist.Normal(x[:, 0] ** power, NOISE), y)

    return model


def simulate(seed, size, power):
    rng = np.random.default_rng(seed)
    path = [rng.normal()]
    for kick in SIGMA * STEP**0.5 * rng.normal(size=size - 1):
        path.append(path[-1] + STEP * drift(path[-1]) + kick)
    y = np.where(np.arange(size) % EVERY, np.nan, rng.normal(np.array(path) ** power, NOISE))
    return np.array(path), y


def exact(y, power):
    """The Euler chain's marginals ``(T, states)`` and log-likelihood, by forward-backward."""
    seen = np.where(np.isnan(y)[:, None], 1.0, norm.pdf(y[:, None], STATES**power, NOISE))
    return smooth(STATES, STATES + STEP * drift(STATES), SIGMA * STEP**0.5, seen)


def crossings(path):
    return np.count_nonzero(np.diff(np.sign(path[np.abs(path) > 0.8])))


def rms(values):
    return f"{np.sqrt(np.mean(values**2)):.3f}"


def fits(power, seeds, size):
    sing = SING(make_model(power), num_particles=0)
    for seed in range(seeds):
        path, y = simulate(seed, size, power)
        fit = timed_run(sing, seed, 200, STEP * np.arange(size), y)
        chain = fit.result.paths["x"]
        yield path, fit, np.ravel(chain.mean), np.sqrt(np.ravel(chain.variance)), *exact(y, power)


def direct(seeds, size):
    header(
        *("seed", "crossings", "steps", "ELBO", "exact log p(y)", "RMSE of mean", "exact"),
        *("mean gap in exact sds, median", "95%", "sd ratio, median", "5%", "in exact ±2 sd"),
        "in SING's ±2 sd",
    )
    messages = []
    for seed, (path, fit, mean, sd, marginals, evidence) in enumerate(fits(1, seeds, size)):
        centre, spread = moments(marginals, STATES)
        gaps = np.quantile(np.abs(mean - centre) / spread, [0.5, 0.95])
        ratios = np.quantile(sd / spread, [0.5, 0.05])
        covered = (np.mean(np.abs(path - m) < 2 * s) for m, s in ((centre, spread), (mean, sd)))
        row(
            *(seed, crossings(path), fit.steps, f"{fit.elbo:.1f}", f"{evidence:.1f}"),
            *(rms(mean - path), rms(centre - path)),
            *(f"{value:.2f}" for value in (*gaps, *ratios)),
            *(f"{value:.0%}" for value in covered),
        )
        messages += fit.warnings
    print_warnings(messages)


def squared(seeds, size):
    header(
        *("seed", "steps", "warns of several modes", "points ambiguous", "size of mean", "exact"),
        *("sd", "exact", "exact mean of abs(x)", "exact sd of abs(x)"),
    )
    for seed, (_, fit, mean, sd, marginals, _) in enumerate(fits(2, seeds, size)):
        centre, spread = moments(marginals, STATES)
        warned = any("several modes" in message for message in fit.warnings)
        averaged = np.abs(mean), np.abs(centre), sd, spread, *moments(marginals, np.abs(STATES))
        flagged = f"{fit.result.diagnostics.ambiguous['x'].mean():.0%}"
        cells = (f"{values.mean():.2f}" for values in averaged)
        row(seed, fit.steps, "yes" if warned else "no", flagged, *cells)


def main():
    options = parser(__doc__).parse_args()
    size = 251 if options.quick else 2001
    direct(options.seeds, size)
    squared(options.seeds, size)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
