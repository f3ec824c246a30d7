"""Nonlinear models of two and three states, beside long runs of NUTS."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, Predictive, init_to_median

from benchmarks.report import header, parser, print_warnings, row, timed_run
from numpyro_sing import SING, LatentSDEReparam, compare, latent_sde, observe


def pendulums(times, lengths, y=None):
    """Four ragged trials, with noise that grows with the speed, seen through sparse counts."""
    friction = numpyro.sample("friction", dist.LogNormal(-0.5, 0.5))
    sigma = numpyro.sample("sigma", dist.LogNormal(-0.5, 0.5))

    def drift(x, t):
        return jnp.array([x[1], -2 * jnp.sin(x[0]) - friction * x[1]])

    def noise(x, t):
        return jnp.array([0.3, sigma * jnp.sqrt(1 + x[1] ** 2 / 2)])

    x = latent_sde("x", drift, noise, dist.Normal(jnp.zeros(2), 0.7), times, lengths=lengths)
    observe("y", dist.Poisson(jnp.exp(0.5 + jnp.tanh(x[:, ::2, 0]) * 2)), y)


def repressilator(times, y=None):
    """Three genes that repress each other in a ring, two of them seen with heavy tails."""
    gain = numpyro.sample("gain", dist.LogNormal(0.7, 0.4))
    sigma = numpyro.sample("sigma", dist.LogNormal(-0.5, 0.5))
    error = numpyro.sample("error", dist.LogNormal(-1.0, 0.5))

    def drift(x, t):
        return -x - gain * jnp.tanh(jnp.roll(x, 1))

    x = latent_sde("x", drift, sigma, dist.Normal(jnp.zeros(3), 1.0), times)
    observe("y", dist.StudentT(3.0, x[::2, :2], error), y)


def simulated(model, *args):
    y = np.array(Predictive(model, num_samples=1)(jax.random.key(1), *args)["y"][0], float)
    if model is pendulums:
        y[2 * np.arange(y.shape[1]) >= args[1][:, None]] = np.nan
    return *args, y


def main():
    options, messages = parser(__doc__).parse_args(), []
    header("model", "fit", "shift, sd", "sd factor", "path close", "gap", "NUTS's least ESS")
    for model, args in (
        (pendulums, (0.1 * np.arange(60), np.array([60, 25, 47, 12]))),
        (repressilator, (0.1 * np.arange(120),)),
    ):
        args = simulated(model, *args)
        centred = model is repressilator  # whose data pin the path down
        form = model if centred else numpyro.handlers.reparam(model, {"x": LatentSDEReparam()})
        kernel = NUTS(form, target_accept_prob=0.9, init_strategy=init_to_median)
        mcmc = MCMC(
            kernel,
            num_warmup=1000,
            num_samples=500 if options.quick else 10_000 * (1 + centred),
            progress_bar=False,
        )
        mcmc.run(jax.random.key(0), *args)
        for label, particles, count in (("bound", 0, 1), ("corrected", None, options.seeds)):
            sing, found = SING(model, num_particles=particles), []
            for key in range(count):
                fit = timed_run(sing, key, 200, *args)
                sites = dict(compare(fit.result, mcmc, key=key, num_samples=1000))
                ess = min(site.ess.min() for site in sites.values())
                errors = {
                    n: (np.abs(s.shift), np.exp(np.abs(np.log(s.sd_ratio))))
                    for n, s in sites.items()
                }
                shift, ratio = errors.pop("x")
                close = np.mean((shift < 0.25) & (ratio < 1.25))
                found.append([*np.max(list(errors.values()), 0), -close])
                messages += fit.warnings if particles is None else []
            shift, ratio, close = np.max(found, 0)
            gap = fit.result.diagnostics.gap
            figures = f"{shift:.2f}", f"{ratio:.2f}", f"{-close:.1%}"
            row(model.__name__, label, *figures, "" if gap is None else f"{gap:.1f}", f"{ess:.0f}")
    print_warnings(messages)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
