"""Point estimates from rough starting values, beside the published ones."""

import numpy as np

from benchmarks import real
from benchmarks.report import header, print_warnings, row, timed_run
from numpyro_sing import SING

NILE_VARIANCES = [15099, 1469.1]
FUR_SEAL_LOGS, FUR_SEAL_ERRORS = [7.375, 7.336, 8.932, -2.233], [0.081, 0.096, 0.051, 0.094]
FUR_SEAL_LOG_LIKELIHOOD = -15581.78
POLIO_COEFFICIENTS = [0.2416, -3.814, 0.1621, -0.4817, 0.4131, -0.0109]
POLIO_AUTOREGRESSION, POLIO_LOG_LIKELIHOOD = [0.627, 0.538], -248.14
POUND_DOLLAR = [0.9743, 0.1697, -0.918]
KANGAROO_EVIDENCE = {"logistic": -556.2, "exponential": -551.6, "none": -547.7}


def nile(params, evidence):
    yield (
        "variances of the noise and the level",
        [params["noise"] ** 2, params["sigma"] ** 2],
        NILE_VARIANCES,
    )


def fur_seal(params, evidence):
    logs = np.log([*params["tau"], params["sigma"], params["beta"]])
    yield "logs of τ0, τA, σ, β", logs, FUR_SEAL_LOGS
    yield "log-likelihood", [f"{evidence + abs(logs[-1] - 3) / 0.5:.2f}"], [FUR_SEAL_LOG_LIKELIHOOD]


def polio(params, evidence):
    yield "coefficients", params["beta"], POLIO_COEFFICIENTS
    yield "φ, innovation sd", real.autoregression(params), POLIO_AUTOREGRESSION
    yield "log-likelihood", [evidence], [POLIO_LOG_LIKELIHOOD]


def pound_dollar(params, evidence):
    found = [*real.autoregression(params), params["level"]]
    yield "φ, innovation sd, μ", found, POUND_DOLLAR


def main():
    header("data", "quantity", "SING", "published")
    for estimates in (nile, fur_seal, polio, pound_dollar):
        model, args = getattr(real, estimates.__name__)()
        fit = timed_run(SING(model), 0, 200, *args)
        for quantity, found, published in estimates(fit.result.params, fit.result.log_evidence):
            cells = (value if isinstance(value, str) else f"{value:.5g}" for value in found)
            row(estimates.__name__, quantity, ", ".join(cells), ", ".join(map(str, published)))
        print_warnings(fit.warnings)


if __name__ == "__main__":
    main()
