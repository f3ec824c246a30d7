"""Point estimates from rough starting values, beside the published ones."""

import numpy as np

from benchmarks import real
from benchmarks.report import header, print_warnings, row, timed_run
from numpyro_sing import SING


def nile(params, elbo):
    yield (
        "variances of the noise and the level",
        [params["noise"] ** 2, params["sigma"] ** 2],
        [15099, 1469.1],
    )


def fur_seal(params, elbo):
    logs = np.log([*params["tau"], params["sigma"], params["beta"]])
    yield "logs of τ0, τA, σ, β", logs, [7.375, 7.336, 8.932, -2.233]
    yield "log-likelihood", [f"{elbo + abs(logs[-1] - 3) / 0.5:.2f}"], [-15581.78]


def polio(params, elbo):
    yield "coefficients", params["beta"], [0.2416, -3.814, 0.1621, -0.4817, 0.4131, -0.0109]
    yield "φ, innovation sd", real.autoregression(params), [0.627, 0.538]
    yield "ELBO; log-likelihood", [elbo], [-248.14]


def pound_dollar(params, elbo):
    found = [*real.autoregression(params), params["level"]]
    yield "φ, innovation sd, μ", found, [0.9743, 0.1697, -0.918]


def main():
    header("data", "quantity", "SING", "published")
    for estimates in (nile, fur_seal, polio, pound_dollar):
        model, args = getattr(real, estimates.__name__)()
        fit = timed_run(SING(model), 0, 200, *args)
        for quantity, found, published in estimates(fit.result.params, fit.elbo):
            cells = (value if isinstance(value, str) else f"{value:.5g}" for value in found)
            row(estimates.__name__, quantity, ", ".join(cells), ", ".join(map(str, published)))
        print_warnings(fit.warnings)


if __name__ == "__main__":
    main()
