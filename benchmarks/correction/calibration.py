"""How often 90% intervals hold the truth, over data sets drawn from the prior."""

import argparse
from collections import Counter

import jax
import numpy as np

from benchmarks.correction import cases
from benchmarks.report import header, row, timed_run
from numpyro_sing import SING

# The double well's priors are narrowed to where its Euler steps are stable.
DESIGNS = {
    "double_well": ({"log_a": (0.5, 0.4), "log_sigma": (-0.2, 0.3)}, 0.25 * np.arange(25)),
    "binary": (cases.CASES["binary"].priors, np.arange(100.0)),
}


def calibrate(name, count):
    priors, times = DESIGNS[name]
    case = cases.CASES[name]._replace(priors=priors)
    sing, rng, hits, events = SING(cases.make_model(case)), np.random.default_rng(0), [], Counter()
    for key in range(count):
        truth = rng.normal(*np.transpose(list(priors.values())))
        states, y = cases.simulate(case, truth, times, rng)
        args = cases.arguments(case, times, y)
        fit = timed_run(sing, key, 200, *args)
        events.update([fit.result.diagnostics.method, *(text[:60] for text in fit.warnings)])
        draws = jax.device_get(fit.result.sample_posterior(key, 256))
        pairs = (
            *zip(map(draws.get, priors), truth, strict=True),
            (draws["x"][:, args[1], 0], states),
        )
        hits.append(
            [
                np.mean(np.abs(np.mean(own < np.asarray(true), 0) - 0.5) < 0.45)
                for own, true in pairs
            ]
        )
    for site, share in zip([*priors, "the path"], np.mean(hits, 0), strict=True):
        row(name, site, f"{share:.1%}")
    return events


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="*", default=list(DESIGNS))
    parser.add_argument("--data-sets", type=int, default=200)
    options = parser.parse_args()
    header("model", "site", "coverage")
    print({name: dict(calibrate(name, options.data_sets)) for name in options.cases})


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
