"""Population studies: NONMEM's phenobarbital, ctsem's anomia, and a stiff model beside SciPy."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro import handlers
from numpyro.distributions import constraints
from scipy import integrate, linalg

from benchmarks.real import data_path
from benchmarks.report import header, parser, print_warnings, row, timed_run
from numpyro_sing import SING, LinearDrift, latent_sde, observe, stack_events, stack_frame

# The maximum of the likelihood by quadrature: θ1, θ2, θ3, var η1, var η2 and s.
PHENOBARBITAL = np.array([0.004617, 0.9755, 0.1584, 0.02897, 0.02787, 0.01324])
PHENOBARBITAL_ERRORS = np.array([0.000211, 0.0278, 0.0784, 0.0142, 0.00717, 0.00218])


def positive(name, start):
    return numpyro.param(name, start, constraint=constraints.positive)


def phenobarbital(data, noisy=False):
    clearance, volume = positive("clearance", 0.005), positive("volume", 1.0)
    apgar, omega = numpyro.param("apgar", 0.1), positive("omega", jnp.full(2, 0.1))
    sigma, diffusion = positive("sigma", 0.05), positive("diffusion", 0.1) if noisy else 0.0
    weight, low = data.covariates["weight"][:, 0], data.covariates["apgar"][:, 0] < 5
    with numpyro.plate("infants", len(weight)):
        eta = numpyro.sample("eta", dist.Normal(0.0, jnp.sqrt(omega)).to_event(1))
        size = volume * weight * (1 + apgar * low) * jnp.exp(eta[:, 1])
        drift = LinearDrift(-(clearance * weight * jnp.exp(eta[:, 0]) / size)[:, None, None])
        doses = {"lengths": data.lengths, "jumps": data.jumps, "forcing": data.forcing}
        amount = latent_sde("A", drift, diffusion, dist.Delta(jnp.zeros(1)), data.times, **doses)
        level = amount[..., 0] / size[:, None]
        observe("conc", dist.Normal(level, jnp.sqrt(sigma) * level).to_event(1), data.values)


def infants(path):
    return stack_events(pd.read_csv(path), 1, ["weight", "apgar"])


def published_order(values):
    return np.hstack([values[name] for name in ("clearance", "volume", "apgar", "omega", "sigma")])


def anomia(data, random_means=False):
    triangle = {"constraint": constraints.lower_cholesky}
    drift = LinearDrift(numpyro.param("A", -0.5 * jnp.eye(2)))
    diffusion, mean = numpyro.param("G", jnp.eye(2), **triangle), numpyro.param("mu", jnp.ones(2))
    first = numpyro.param("m0", jnp.zeros(2)), numpyro.param("L0", jnp.eye(2), **triangle)
    spread = numpyro.param("spread", 0.5 * jnp.eye(2), **triangle) if random_means else None
    with numpyro.plate("people", len(data.lengths)):
        if random_means:
            mean = numpyro.sample("own", dist.MultivariateNormal(mean, scale_tril=spread))[:, None]
        initial = dist.MultivariateNormal(first[0], scale_tril=first[1])
        x = latent_sde("x", drift, diffusion, initial, data.times, lengths=data.lengths)
        observe("y", dist.Delta(mean + x).to_event(2), data.values)


def panel(path):
    columns = ["anomia", "authoritarianism"]
    return stack_frame(pd.read_csv(path), trial="id", time="time", columns=columns)


def dense_deviance(data, params):
    """-2 log L of the anomia model, from one covariance matrix over all whole years."""
    a, g, first, years = params["A"], params["G"], params["L0"], int(np.nanmax(data.times)) + 1
    block = linalg.expm(np.block([[-a, g @ g.T], [0 * a, a.T]]))
    powers = [np.linalg.matrix_power(block[2:, 2:].T, n) for n in range(years)]
    noises = linalg.block_diag(first @ first.T, *[block[2:, 2:].T @ block[:2, 2:]] * (years - 1))
    reach = np.block([[powers[i - j] * (i >= j) for j in range(years)] for i in range(years)])
    spread = params.get("spread", 0 * a)
    covariance = reach @ noises @ reach.T + np.tile(spread @ spread.T, (years, years))
    misses, real = np.full((len(data.times), years, 2), np.nan), np.isfinite(data.times)
    misses[np.nonzero(real)[0], data.times[real].astype(int)] = data.values[real]
    misses = (misses - params["mu"]).reshape(len(misses), -1) - reach[:, :2] @ params["m0"]
    patterns, which = np.unique(np.isfinite(misses), axis=0, return_inverse=True)
    total = 0.0
    for number, seen in enumerate(patterns):
        own, rows = covariance[np.ix_(seen, seen)], misses[which == number][:, seen]
        total += np.sum(rows.T * np.linalg.solve(own, rows.T))
        total += len(rows) * np.linalg.slogdet(2 * np.pi * own)[1]
    return total


def dense_transition_errors(data, params):
    """The standard errors of expm(A), from differences of that deviance."""
    lower = np.tril_indices(2)

    def unpacked(v):
        found = {"A": v[:4].reshape(2, 2), "mu": v[4:6], "m0": v[6:8]}
        for name, entries in (("G", v[8:11]), ("L0", v[11:])):
            found[name] = np.zeros((2, 2))
            found[name][lower] = entries
        return found

    parts = [params[n].ravel() for n in ("A", "mu", "m0")] + [params[n][lower] for n in ("G", "L0")]
    at, steps = np.concatenate(parts).astype(float), 1e-3 * np.eye(14)
    hessian = np.zeros((14, 14))
    for i, j in zip(*np.tril_indices(14), strict=True):
        corners = [(s, t) for s in (1, -1) for t in (1, -1)]
        each = (
            s * t * dense_deviance(data, unpacked(at + s * steps[i] + t * steps[j]))
            for s, t in corners
        )
        hessian[i, j] = hessian[j, i] = sum(each) / 8e-6
    slopes = np.stack(
        [linalg.expm_frechet(at[:4].reshape(2, 2), e.reshape(2, 2))[1] for e in np.eye(4)]
    )
    return np.sqrt(np.einsum("aij,ab,bij->ij", slopes, np.linalg.inv(hessian)[:4, :4], slopes))


def kinetics(amounts, t, limit=20.0, xp=jnp):
    """A depot that empties fast, and two compartments, of which an enzyme clears the first."""
    depot, central, deep = amounts
    exchange, cleared = 1.5 * central - 0.4 * deep, limit * central / (30.0 + central)
    return xp.stack([-12.0 * depot, 12.0 * depot - exchange - cleared, exchange])


def regimen():
    """Three tablets and an infusion, read at eleven times."""
    doses = ["1,0,.,100,.,1", "1,6,.,120,40,2", "1,12,.,100,.,1", "1,24,.,100,.,1"]
    readings = [f"1,{t},1,.,.,." for t in (0.1, 0.5, 1, 2, 4, 8, 11, 12.5, 18, 25, 36)]
    table = pd.read_csv(io.StringIO("\n".join(["ID,TIME,DV,AMT,RATE,CMT", *doses, *readings])))
    return stack_events(table.sort_values("TIME"), 3)


def by_scipy(data, limit=20.0):
    """The central amount at each row of the first subject."""
    states = [np.zeros(3)]
    for i, span in enumerate(zip(data.times[0, :-1], data.times[0, 1:], strict=True)):

        def slope(t, x, rate=data.forcing[0, i]):
            return kinetics(x, t, limit, np) + rate

        start = states[-1] + data.jumps[0, i]
        states.append(
            integrate.solve_ivp(slope, span, start, "Radau", rtol=1e-9, atol=1e-9).y[:, -1]
        )
    return np.array(states)[:, 1]


def stepping_error(data, method, max_step):
    """The worst relative error of a reading, and the number of steps."""
    doses = {"jumps": data.jumps[0], "forcing": data.forcing[0]}
    sites = handlers.trace(handlers.seed(latent_sde, 0)).get_trace(
        "x",
        kinetics,
        0.0,
        dist.Delta(jnp.zeros(3)),
        data.times[0],
        method=method,
        max_step=max_step,
        **doses,
    )
    read = np.isfinite(data.values[0])
    ratios = np.asarray(sites["x"]["value"])[read, 1] / by_scipy(data)[read]
    return np.abs(ratios - 1).max(), len(sites["x_grid"]["value"]) - 1


def fewest_steps(data, method, aim=1e-3):
    """On steps that shrink by a fifth, the first grid that meets the ``aim``."""
    for max_step in 0.8 ** np.arange(45):
        error, steps = stepping_error(data, method, max_step)
        if error < aim:
            return max_step, error, steps
    raise RuntimeError(f"{method} did not reach {aim}")


def enzymes(data, y, max_step):
    """Each subject has the ``regimen``, a limit of elimination and a volume."""
    limit, volume = positive("limit", 10.0), positive("volume", 5.0)
    omega, sigma = positive("omega", jnp.full(2, 0.3)), positive("sigma", 0.2)
    with numpyro.plate("subjects", len(y)):
        eta = numpyro.sample("eta", dist.Normal(0.0, omega).to_event(1))
        x = latent_sde(
            "x",
            lambda x, t, own: kinetics(x, t, own[0]),
            0.0,
            dist.Delta(jnp.zeros(3)),
            data.times[0],
            inputs=limit * jnp.exp(eta[:, :1, None]),
            jumps=data.jumps[0],
            forcing=data.forcing[0],
            method="exponential",
            max_step=max_step,
        )
        level = x[..., 1] / (volume * jnp.exp(eta[:, 1:]))
        observe("y", dist.Normal(level, sigma * level).to_event(1), y)


def enzyme_readings(data, count, seed):
    """With a limit of 20, a volume of 10, spreads of 0.25 and 0.2, and errors of 10%."""
    random = np.random.default_rng(seed)
    limits, volumes = ([20.0, 10.0] * np.exp(random.normal(0, [0.25, 0.2], (count, 2)))).T
    levels = np.array([by_scipy(data, limit) for limit in limits]) / volumes[:, None]
    return levels * random.normal(1, 0.1, levels.shape) * data.values


def report_phenobarbital(seeds):
    header(
        "diffusion", "key", "worst shift, s.e.", "worst s.e., %", "-2 log L", "status", "seconds"
    )
    data, messages = infants(data_path("phenobarb.csv")), []
    for noisy, keys in ((False, range(seeds)), (True, range(1))):
        sing = SING(phenobarbital, noisy=noisy)
        for key in keys:
            fit = timed_run(sing, key, 200, data)
            found, errors = map(published_order, (fit.result.params, fit.result.standard_errors))
            shift = np.abs((found - PHENOBARBITAL) / PHENOBARBITAL_ERRORS).max()
            off, deviance = (
                np.abs(errors / PHENOBARBITAL_ERRORS - 1).max(),
                -2 * fit.result.log_evidence,
            )
            figures = f"{shift:.3f}", f"{100 * off:.1f}", f"{deviance:.2f}"
            row(
                "estimated" if noisy else "0",
                key,
                *figures,
                fit.result.diagnostics.status,
                f"{fit.seconds:.1f}",
            )
            messages += fit.warnings
    return messages


def report_anomia(_):
    header("means", "-2 log L", "dense, at these estimates", "worst s.e. of expm(A), %", "seconds")
    data, messages = panel(data_path("anomia.csv")), []
    for random_means in (False, True):
        fit = timed_run(SING(anomia, random_means=random_means), 0, 300, data)
        params, off = jax.device_get(fit.result.params), ""
        if not random_means:
            found = fit.result.derived(lambda p: linalg.expm(p["A"])).standard_error
            off = f"{100 * np.abs(found / dense_transition_errors(data, params) - 1).max():.2f}"
        figures = (f"{x:.4f}" for x in (-2 * fit.result.log_evidence, dense_deviance(data, params)))
        row("random" if random_means else "fixed", *figures, off, f"{fit.seconds:.0f}")
        messages += fit.warnings
    return messages


def report_stiff(_):
    header("method", "max_step", "worst error, %", "steps")
    data = regimen()
    for method in ("exponential", "euler"):
        max_step, error, steps = fewest_steps(data, method)
        row(method, f"{max_step:.2g}", f"{100 * error:.3f}", steps)
    uneven = np.where(data.times[0, :-1] % 12 < 0.5, 0.02, 0.2)
    error, steps = stepping_error(data, "exponential", uneven)
    row("exponential", "0.02 after a tablet, else 0.2", f"{100 * error:.3f}", steps)
    fit = timed_run(SING(enzymes), 0, 200, data, enzyme_readings(data, 20, 0), uneven)
    print()
    fit.result.print_summary()
    print(f"20 subjects in {fit.seconds:.0f} s")
    return fit.warnings


def main():
    studies = {
        "phenobarbital": report_phenobarbital,
        "anomia": report_anomia,
        "stiff": report_stiff,
    }
    made = parser(__doc__)
    made.add_argument("studies", nargs="*", default=list(studies), help=", ".join(studies))
    options = made.parse_args()
    print_warnings(
        [message for name in options.studies for message in studies[name](options.seeds)]
    )


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
