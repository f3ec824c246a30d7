"""How often a GP drift's 95% band holds a drift drawn from its prior, and its width beside NUTS."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

from benchmarks.report import header, parser, row, timed_run
from numpyro_sing import SING, LatentSDEReparam, gp_drift, kernels, latent_sde, observe

TIMES, SIGMA, TRIALS = 0.05 * np.arange(101), 0.8, 10
POINTS, LATTICE = np.linspace(-5, 5, 13)[:, None], np.linspace(-8, 8, 321)
REGIMES = {"dense": (1, 0.1), "sparse": (10, 0.5), "Poisson": (2, None)}  # spacing and noise


def model(y, regime, factorized=False):
    """The known pull towards zero keeps the paths among the inducing points."""
    f = gp_drift("f", kernels.RBF(1.0, 2.0), POINTS, factorized=factorized)
    noise, first = REGIMES[regime][1], dist.Normal(jnp.zeros(1), 1.0)
    with numpyro.plate("trials", len(y)):
        x = latent_sde("x", lambda x, t: f(x, t) - x, SIGMA, first, TIMES)[..., 0]
        observe(
            "y", (dist.Normal(x, noise) if noise else dist.Poisson(2 * jnp.exp(x))).to_event(1), y
        )


def simulate(regime, seed, trials=TRIALS):
    """The GP's draw, the paths and the data."""
    rng, (every, noise) = np.random.default_rng(seed), REGIMES[regime]
    gram = 2.0 * np.exp(-0.5 * (LATTICE[:, None] - LATTICE) ** 2) + 1e-8 * np.eye(len(LATTICE))
    values = np.linalg.cholesky(gram) @ rng.normal(size=len(LATTICE))

    def truth(x):
        return np.interp(x, LATTICE, values)

    x = rng.normal(size=(trials, len(TIMES)))
    for t in range(1, len(TIMES)):
        x[:, t] = (
            x[:, t - 1] + 0.05 * (truth(x[:, t - 1]) - x[:, t - 1]) + SIGMA * 0.05**0.5 * x[:, t]
        )
    y = rng.normal(x, noise) if noise else rng.poisson(2 * np.exp(x))
    return truth, x, np.where(np.arange(len(TIMES)) % every == 0, y, np.nan)


def coverage(sing, regime, seed):
    truth, x, y = simulate(regime, seed)
    drift, at = timed_run(sing, seed, 100, y).result.drifts["f"], x.reshape(-1, 1)
    return np.mean(np.abs(drift.mean(at) - truth(at)) < 1.96 * np.sqrt(drift.variance(at)))


def widths(count):
    """At the inducing points among the states of a small sparse case: NUTS's sd over SING's."""
    _, x, y = simulate("sparse", 0, trials=4)
    mcmc = MCMC(
        NUTS(numpyro.handlers.reparam(model, {"x": LatentSDEReparam()})),
        num_warmup=count // 2,
        num_samples=count,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), y, "sparse")
    inside = (POINTS[:, 0] > x.min()) & (POINTS[:, 0] < x.max())
    theirs = np.asarray(mcmc.get_samples()["f"])[:, 0, inside]
    header("posterior", "NUTS's sd over SING's", "shift, sd")
    for factorized in (True, False):
        drift = timed_run(
            SING(model, regime="sparse", factorized=factorized), 0, 100, y
        ).result.drifts["f"]
        ratio = theirs.std(0) / np.sqrt(drift.variance(POINTS[inside]))[:, 0]
        shift = np.abs(drift.mean(POINTS[inside])[:, 0] - theirs.mean(0)) / theirs.std(0)
        row(
            "factorised" if factorized else "default",
            f"{ratio.min():.2f} to {ratio.max():.2f}",
            f"{shift.max():.2f}",
        )


def main():
    made = parser(__doc__)
    made.set_defaults(seeds=40)
    options = made.parse_args()
    header("data", "factorised", "default")
    for regime in REGIMES:
        sings = (SING(model, regime=regime, factorized=flag) for flag in (True, False))
        each = (
            np.mean([coverage(sing, regime, seed) for seed in range(options.seeds)])
            for sing in sings
        )
        row(regime, *(f"{share:.1%}" for share in each))
    widths(100 if options.quick else 600)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
