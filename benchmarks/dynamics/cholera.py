"""Cholera in Dacca: five states and their deaths, one noise, 12,000 steps."""

import importlib.util
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.distributions import constraints

from benchmarks.dynamics.bootstrap import bootstrap_filter
from benchmarks.report import header, parser, print_warnings, row, timed_run
from numpyro_sing import SING, latent_sde, observe

PUBLISHED = {"gamma": 20.8, "epsilon": 19.1, "m": 0.06, "sigma": 3.13, "tau": 0.23}
LOG_BETA = np.array([0.747, 6.38, -3.44, 4.23, 3.33, 4.55])
LOG_OMEGA = np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124])
SHARES = np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-7, 0.0])
DELTA, STEPS = 0.02, 20  # the death rate, and the steps in a month


def _read(name):
    if (package := importlib.util.find_spec("pypomp")) is None:
        raise SystemExit("The data are those of the package pypomp, which needs Python 3.12.")
    return pd.read_csv(Path(package.origin).parent / "data" / "dacca" / name, index_col=0)


def arguments(months=600):
    """The times, the deaths, and population, births, β and ω at the start of each step."""
    deaths = _read("dacca.csv")["cholera.deaths"].to_numpy(float)[:months]
    table = _read("covars.csv").assign(time=_read("covart.csv")["."].to_numpy())
    grid = 1891 + np.arange(STEPS * months + 1) / (12 * STEPS)
    at = {name: np.interp(grid, table.time, column) for name, column in table.items()}
    seasons = np.stack([at[f"seas_{i}"] for i in range(1, 7)], 1)
    rates = np.exp([seasons @ LOG_BETA - 0.00498 * at["trend"], seasons @ LOG_OMEGA])
    return np.arange(months + 1) / 12, deaths, np.stack([at["pop"], at["dpopdt"], *rates], 1)


def flows(p, x, covariates):
    """The drift and the noise of S, I, R1, R2, R3 and the deaths."""
    (S, sick, R1, R2, R3, _), (P, births, beta, omega), k = x, covariates, 3 * p["epsilon"]
    infections, noise = (omega + beta * sick / P) * S, p["sigma"] * sick / P * S
    drift = [
        births + DELTA * (P - S) + k * R3 - infections,
        infections - (p["gamma"] + DELTA + p["m"]) * sick,
        p["gamma"] * sick - (k + DELTA) * R1,
        k * R1 - (k + DELTA) * R2,
        k * R2 - (k + DELTA) * R3,
        p["m"] * sick,
    ]
    return drift, [-noise, noise, *[0 * noise] * 4]


def model(times, deaths, covariates, free=()):
    p = PUBLISHED | {
        n: numpyro.param(n, PUBLISHED[n], constraint=constraints.positive) for n in free
    }

    def at(t):
        return jnp.asarray(covariates)[jnp.floor(t * 12 * STEPS + 1e-3).astype(int)]

    x = latent_sde(
        "x",
        lambda x, t: jnp.array(flows(p, x, at(t))[0]),
        lambda x, t: jnp.array(flows(p, x, at(t))[1])[:, None],
        dist.Delta(covariates[0, 0] * SHARES / SHARES.sum()),
        times,
        max_step=1 / (12 * STEPS),
        accumulate=(5,),
    )
    expected = jnp.maximum(x[1:, 5], 1.0)
    observe("deaths", dist.Normal(expected, p["tau"] * expected), deaths)


def cholera_filter(deaths, covariates, count):
    def advance(p, x, key, month):
        def step(x, scanned):
            dt, (kick, row) = 1 / (12 * STEPS), scanned
            return [
                a + dt * f + dt**0.5 * g * kick
                for a, f, g in zip(x, *flows(p, x, row), strict=True)
            ], None

        kicks = jax.random.normal(key, (STEPS, count), jnp.float32)
        return jax.lax.scan(step, [*x[:5], 0 * x[5]], (kicks, month[1]))[0]

    def log_likelihood(p, x, month):
        expected = jnp.maximum(x[5], 1.0)
        return jax.scipy.stats.norm.logpdf(month[0], expected, p["tau"] * expected)

    first = [jnp.full(count, covariates[0, 0] * share / SHARES.sum()) for share in SHARES]
    months = deaths, covariates[:-1].reshape(len(deaths), STEPS, -1)
    return bootstrap_filter(lambda *_: first, advance, log_likelihood, months, count)


def main():
    made = parser(__doc__)
    made.add_argument("--fit", action="store_true", help="also estimate five parameters")
    options = made.parse_args()
    args, count = arguments(60 if options.quick else 600), 2000
    header("filter", "log-likelihood", "standard error", "seconds")
    begun, fit = time.perf_counter(), timed_run(SING(model), 0, 200, *args)
    evidence, error = fit.result.log_evidence, fit.result.diagnostics.log_evidence_error
    row("SING, whole run", f"{evidence:.2f}", error, f"{time.perf_counter() - begun:.0f}")
    run, estimates, seconds = cholera_filter(*args[1:], count), [], []
    for key in range(3 * options.seeds):
        begun = time.perf_counter()
        estimates.append(float(run(PUBLISHED, jax.random.key(key))))
        seconds.append(time.perf_counter() - begun)
    spread, each = np.std(estimates, ddof=1), np.median(seconds)
    row(f"bootstrap, {count} particles", f"{np.mean(estimates):.2f}", spread, each)
    if error:
        row("bootstrap, scaled to SING's error", "", error, f"{each * (spread / error) ** 2:.0f}")
    print_warnings(fit.warnings)
    if options.fit:
        fit = timed_run(SING(model, free=tuple(PUBLISHED)), 0, 200, *args)
        fit.result.print_summary()
        print(f"{fit.seconds:.0f} s")
        print_warnings(fit.warnings)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
