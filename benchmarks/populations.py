"""Great tits beside pomp's published fit, and the boarding-school influenza beside NUTS."""

import time

import jax
import numpy as np
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, init_to_median

from benchmarks import real
from benchmarks.report import header, parser, print_warnings, row, timed_run
from numpyro_sing import SING, LatentSDEReparam, compare

MAX_STEPS = 200
POMP = {"K": 212.9, "r": 4.71, "sigma": 0.754}
POMP_LOG_LIKELIHOOD = -143.32


def span(values, form):
    """The range over seeds, or one number if they agree."""
    return " to ".join(dict.fromkeys(format(f(values), form) for f in (np.min, np.max)))


def great_tit(seeds):
    header("state", "K", "r", "σ", "ELBO", "converged", "warned", "seconds")
    messages = []
    for log_scale in (False, True):
        model, args = real.great_tit(log_scale)
        sing = SING(model, num_particles=0)
        fits = [timed_run(sing, seed, MAX_STEPS, *args) for seed in range(seeds)]
        row(
            "log N" if log_scale else "N",
            *(span([fit.result.params[name] for fit in fits], ".4g") for name in POMP),
            span([fit.elbo for fit in fits], ".2f"),
            f"{sum(fit.result.converged for fit in fits)} of {seeds}",
            f"{sum(bool(fit.warnings) for fit in fits)} of {seeds}",
            span([fit.seconds for fit in fits], ".1f"),
        )
        messages += [message for fit in fits for message in fit.warnings]
    row("pomp", *POMP.values(), f"{POMP_LOG_LIKELIHOOD} (log-likelihood)", "", "", "")
    print_warnings(messages)


def boarding_school(seeds, draws):
    model, args = real.boarding_school()
    sing = SING(model, num_particles=0)
    fits = [timed_run(sing, seed, MAX_STEPS, *args) for seed in range(seeds)]
    kernel = NUTS(
        handlers.reparam(model, {"x": LatentSDEReparam()}),
        target_accept_prob=0.9,
        init_strategy=init_to_median,
    )
    mcmc = MCMC(
        kernel,
        num_warmup=draws // 2,
        num_samples=draws,
        num_chains=2,
        chain_method="sequential",
        progress_bar=False,
    )
    begun = time.perf_counter()
    mcmc.run(jax.random.key(0), *args)
    samples = jax.device_get(mcmc.get_samples())
    seconds = time.perf_counter() - begun

    comparisons = [compare(fit.result, mcmc) for fit in fits]
    header("site", "NUTS mean (sd)", "shift, NUTS sds", "sd ratio", "NUTS R-hat", "NUTS ESS")
    for name, site in comparisons[0].items():
        own = samples[name]
        row(
            name,
            f"{own.mean():.3f} ({own.std():.3f})" if own.ndim == 1 else f"{own[0].size} entries",
            span([c[name].shift for c in comparisons], "+.2f"),
            span([c[name].sd_ratio for c in comparisons], ".2f"),
            f"{site.r_hat.max():.2f}",
            f"{site.ess.min():.0f}",
        )
    print(
        f"\nSING: {span([fit.seconds for fit in fits], '.1f')} s, "
        f"{sum(fit.result.converged for fit in fits)} of {seeds} converged. NUTS: {seconds:.0f} s, "
        f"{mcmc.get_extra_fields()['diverging'].sum()} divergences."
    )
    print_warnings([message for fit in fits for message in fit.warnings])


def main():
    options = parser(__doc__).parse_args()
    seeds = 1 if options.quick else options.seeds
    great_tit(seeds)
    boarding_school(seeds, 100 if options.quick else 1000)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
