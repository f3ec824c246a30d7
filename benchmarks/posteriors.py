"""Hyperparameter posteriors beside long NUTS runs, and on a grid ten times finer."""

import argparse
import time

import jax
import numpy as np
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, init_to_median

from benchmarks import real, report
from numpyro_sing import SING, LatentSDEReparam, compare

MODELS = {
    "nile": lambda **grid: real.nile(True, **grid),
    "polio": lambda **grid: real.polio(True, **grid),
    "pound_dollar": lambda: real.pound_dollar(True),
    "lynx_hare": real.lynx_hare,
}
LONGER = {"lynx_hare": 8}  # its sigma mixes slowly under NUTS


def nuts(name, model, **options):
    """Non-centred, except where the data pin the path down and that would mix worse."""
    if name != "lynx_hare":
        model = handlers.reparam(model, {"x": LatentSDEReparam()})
    return MCMC(NUTS(model, init_strategy=init_to_median), progress_bar=False, **options)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", nargs="*", default=list(MODELS))
    parser.add_argument("--draws", type=int, default=4000)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    report.header(
        "data", "site", "entries", "largest shift (sd)", "sd ratios", "NUTS ess", "NUTS R-hat"
    )
    for name in options.data:
        model, args = MODELS[name]()
        result, seconds, notes = report.timed_run(SING(model, num_particles=0), 0, 200, *args)
        mcmc, start = (
            nuts(name, model, num_warmup=1000, num_samples=options.draws * LONGER.get(name, 1)),
            time.perf_counter(),
        )
        mcmc.run(jax.random.key(1), *args)
        jax.block_until_ready(mcmc.get_samples())
        elapsed = time.perf_counter() - start
        for site, found in compare(result, mcmc, num_samples=4000).items():
            ratios = f"{found.sd_ratio.min():.2f} to {found.sd_ratio.max():.2f}"
            report.row(
                name,
                site,
                found.shift.size,
                f"{np.abs(found.shift).max():.2f}",
                ratios,
                f"{found.ess.min():.0f}",
                f"{found.r_hat.max():.2f}",
            )
        figures = result.diagnostics
        print(
            f"{name}: SING {seconds:.0f} s ({figures.method}, k-hat {figures.k_hat}, "
            f"ess {figures.ess:.0f}) {notes}; NUTS {elapsed:.0f} s",
            flush=True,
        )

    report.header("data", "grid points", "mean of sigma", "sd of sigma")
    for name, step in [("nile", 1.0), ("polio", 1.0), ("lynx_hare", 0.05)]:
        for max_step in (step, step / 10) if name in options.data else ():
            model, args = MODELS[name](max_step=max_step)
            draws = report.timed_run(SING(model, num_particles=0), 0, 200, *args)[
                0
            ].sample_posterior(jax.random.key(1), 1000)
            report.row(
                name, len(args[0]), float(draws["sigma"].mean()), float(draws["sigma"].std())
            )


if __name__ == "__main__":
    main()
