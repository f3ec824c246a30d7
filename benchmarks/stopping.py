"""Where fits stop: minibatches beside the full batch, and networks beside their best start."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions.constraints import positive

from benchmarks.report import header, parser, row, timed_run
from numpyro_sing import SING, LinearDrift, NeuralDrift, PolynomialDrift, latent_sde, observe

TIMES = 0.05 * np.arange(60)


def simulate(drift, dim, trials, seed, sigma=0.8, times=TIMES):
    x = (rng := np.random.default_rng(seed)).normal(size=(trials, len(times), dim))
    x[:, 0] *= 0.7
    for t in range(1, len(times)):
        x[:, t] = x[:, t - 1] + 0.05 * drift(x[:, t - 1]) + sigma * 0.05**0.5 * x[:, t]
    return x, rng


def well(x):
    return 2 * (x - x**3)


def scale(name):
    return numpyro.param(name, 1.0, constraint=positive)


def gaussian(x):
    return dist.Normal(x, 0.3)


def poisson(x):
    return dist.Poisson(2 * jnp.exp(x))


# The true drift and its states; then the model's drift and diffusion, and its likelihood.
TASKS = {
    "rotation": (
        lambda x: x @ np.array([[-1.0, 4], [-4, -1]]),
        2,
        lambda: (PolynomialDrift(numpyro.param("w", jnp.zeros((2, 3)))), 0.8),
        poisson,
    ),
    "decay": (lambda x: -x, 1, lambda: (LinearDrift(-scale("rate")), scale("sigma")), gaussian),
    "decay in counts": (
        lambda x: -x,
        1,
        lambda: (LinearDrift(-scale("rate")), scale("sigma")),
        poisson,
    ),
    "double well": (
        well,
        1,
        lambda: (PolynomialDrift(numpyro.param("w", jnp.zeros((1, 4)))), 0.8),
        gaussian,
    ),
}


def minibatches(seeds):
    header("task", "converged", "largest difference, s.e.", "most steps")
    for name, (truth, dim, dynamics, likelihood) in TASKS.items():

        def model(size, y, dim=dim, dynamics=dynamics, likelihood=likelihood):
            drift, sigma = dynamics()
            with numpyro.plate("trials", len(y), subsample_size=size) as batch:
                x = latent_sde("x", drift, sigma, dist.Normal(jnp.zeros(dim), 1.0), TIMES)
                observe("y", likelihood(x).to_event(2), y[batch])

        sing, found = SING(model, num_particles=0), []
        for seed in range(seeds):
            y = np.asarray(
                likelihood(simulate(truth, dim, 22, seed)[0]).sample(jax.random.key(seed))
            )
            whole, parts = (timed_run(sing, seed, 2000, size, y).result for size in (None, 5))
            errors = whole.standard_errors.items()
            shift = max(
                np.max(np.abs(parts.params[n] - whole.params[n]) / error) for n, error in errors
            )
            found.append((parts.converged, shift * parts.converged, len(parts.losses)))
        row(
            name,
            f"{sum(own[0] for own in found)} of {seeds}",
            f"{np.max(found, 0)[1]:.2f}",
            int(np.max(found, 0)[2]),
        )


def networks(seeds, steps):
    """The other start is a fit under a thousandth of the penalty."""
    times = 0.05 * np.arange(101)
    x, rng = simulate(well, 1, 10, 0, times=times)
    y = np.where(np.arange(101)[:, None] % 2, np.nan, rng.normal(x, 0.3))

    def model(y, weight, hidden):
        drift = NeuralDrift(
            numpyro.param("net", lambda key: NeuralDrift.init_layers(key, 1, hidden))
        )
        numpyro.factor("weight_decay", -weight * drift.penalty())
        with numpyro.plate("trials", len(y)):
            x = latent_sde("x", drift, 0.8, dist.Normal(jnp.zeros(1), 1.0), times)
            observe("y", dist.Normal(x, 0.3).to_event(2), y)

    header("units", "losses by seed", "from the other start", "within 3 nats of the best", "steps")
    for hidden in ((16,), (32, 32), (64, 64)):
        sing = SING(model, num_particles=0, hidden=hidden)
        fits = [timed_run(sing, seed, steps, y, 1.0) for seed in range(seeds)]
        loose = timed_run(sing, 0, steps // 3, y, 0.001).result
        other = -timed_run(sing, 0, steps, y, 1.0, init_state=loose.state).elbo
        losses = np.array([-fit.elbo for fit in fits])
        close = np.sum(losses < min(losses.min(), other) + 3)
        row(
            hidden,
            losses.round(1),
            f"{other:.1f}",
            f"{close} of {seeds}",
            [fit.steps for fit in fits],
        )


def main():
    made = parser(__doc__)
    made.add_argument("--network-seeds", type=int, default=10)
    options = made.parse_args()
    if options.seeds:
        minibatches(options.seeds)
    if options.network_seeds:
        networks(options.network_seeds, 500)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
