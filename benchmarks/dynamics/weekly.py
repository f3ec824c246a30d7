"""An SIR epidemic seen through 12 weekly sums of cases, beside NUTS."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.infer import MCMC, NUTS, Predictive, init_to_median

from benchmarks.report import header, parser, print_warnings, row, timed_run
from numpyro_sing import SING, LatentSDEReparam, compare, latent_sde, observe

PEOPLE, TRUTH = 10_000, {"beta": 0.4, "gamma": 0.2, "sigma": 0.08}


def model(days, cases=None):
    beta = numpyro.sample("beta", dist.LogNormal(-1.0, 0.5))
    gamma = numpyro.sample("gamma", dist.LogNormal(-1.6, 0.3))
    sigma = numpyro.sample("sigma", dist.LogNormal(-2.5, 0.5))

    def contacts(x):
        return x[0] * x[1] / PEOPLE * jnp.array([-1.0, 1.0, 1.0])

    x = latent_sde(
        "x",
        lambda x, t: beta * contacts(x) - jnp.array([0.0, gamma * x[1], 0.0]),
        lambda x, t: sigma * contacts(x)[:, None],
        dist.LogNormal(np.log([PEOPLE - 10.0, 10.0, 1.0]), np.array([0.001, 0.3, 0.1])),
        days,
        support=constraints.positive,
        max_step=0.5,
        accumulate=(2,),
    )
    observe("cases", dist.Poisson(0.5 * x[1:, 2]), cases)


def arguments(seed=0):
    days = 7.0 * np.arange(13)
    draw = Predictive(numpyro.handlers.condition(model, TRUTH), num_samples=1)
    return days, np.asarray(draw(jax.random.key(seed), days)["cases"][0])


def main():
    options, args = parser(__doc__).parse_args(), arguments()
    header("method", "seconds", "least ESS", "shift, sd", "sd factor")
    begun, fit = time.perf_counter(), timed_run(SING(model), 0, 200, *args)
    fit.result.sample_posterior(1, 1000)
    seconds, begun = time.perf_counter() - begun, time.perf_counter()
    form = numpyro.handlers.reparam(model, {"x": LatentSDEReparam()})
    count = 100 if options.quick else 400
    kernel = NUTS(form, init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=count, num_samples=2 * count, progress_bar=False)
    mcmc.run(jax.random.key(0), *args)
    jax.block_until_ready(mcmc.get_samples())
    theirs, sites = time.perf_counter() - begun, compare(fit.result, mcmc, num_samples=1000)
    shift = max(np.abs(sites[name].shift).max() for name in (*TRUTH, "x"))
    ratio = max(np.exp(np.abs(np.log(sites[name].sd_ratio)).max()) for name in (*TRUTH, "x"))
    row(
        "SING",
        f"{seconds:.0f}",
        f"{fit.result.diagnostics.ess:.0f}",
        f"{shift:.2f}",
        f"{ratio:.2f}",
    )
    row("NUTS", f"{theirs:.0f}", f"{min(sites[name].ess for name in TRUTH):.0f}", "", "")
    print_warnings(fit.warnings)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
