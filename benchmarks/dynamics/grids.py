"""The grids of max_step="auto" beside very fine even ones."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions.constraints import positive
from numpyro.infer import Predictive

from benchmarks.report import header, parser, print_warnings, row, timed_run
from numpyro_sing import SING, latent_sde, observe


def bursts(times, y, max_step):
    rate, sigma = (numpyro.param(name, 0.7, constraint=positive) for name in ("rate", "sigma"))
    first = dist.Normal(jnp.zeros(1), 1.0)
    x = latent_sde("x", lambda x, t: -rate * x, sigma, first, times, max_step=max_step)
    observe("y", dist.Normal(x[:, 0], 0.2), y)


def van_der_pol(times, y, max_step):
    mu = numpyro.param("mu", 2.0, constraint=positive)

    def drift(x, t):
        return jnp.array([mu * (x[0] - x[0] ** 3 / 3 - x[1]), x[0] / mu])

    x = latent_sde(
        "x", drift, 0.3, dist.Normal(jnp.array([1.0, 0.0]), 0.5), times, max_step=max_step
    )
    observe("y", dist.Normal(x[:, 0], 0.2), y)


SERIES = {
    bursts: (np.concatenate([0.2 * np.arange(50) + 60 * i for i in range(4)]), 0.005),
    van_der_pol: (0.5 * np.arange(41), 0.001),
}


def main():
    options, messages = parser(__doc__).parse_args(), []
    header("model", "fine points", "auto points", "parameters, s.e.", "path, sd", "sd factor")
    for model, (times, step) in SERIES.items():
        step *= 10 if options.quick else 1
        y = np.asarray(
            Predictive(model, num_samples=1)(jax.random.key(1), times, None, step)["y"][0]
        )
        fine, auto = (
            timed_run(SING(model, max_step=own), 0, 200, times, y) for own in (step, "auto")
        )
        errors, messages = fine.result.standard_errors, messages + fine.warnings + auto.warnings
        shift = max(abs(auto.result.params[n] - fine.result.params[n]) / errors[n] for n in errors)
        a, b = fine.result.paths["x"], auto.result.paths["x"]
        moved = np.max(np.abs(a.mean - b.mean) / np.sqrt(a.variance))
        ratio = np.exp(np.abs(np.log(a.variance / b.variance)).max() / 2)
        points = (fit.result.paths["x_grid"].event_shape[0] for fit in (fine, auto))
        row(model.__name__, *points, f"{shift:.2f}", f"{moved:.2f}", f"{ratio:.2f}")
    print_warnings(messages)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
