"""The log evidence of three models of red kangaroos, beside Knape and de Valpine (2012)."""

import numpy as np

from benchmarks import real
from benchmarks.published import KANGAROO_EVIDENCE
from benchmarks.report import header, parser, print_warnings, row, timed_run
from numpyro_sing import SING, compare_models


def main():
    seeds, messages = parser(__doc__).parse_args().seeds, []
    results = {}
    header("growth", "published", "least", "most", "sd over keys", "stated error", "first fit, s")
    for growth, published in KANGAROO_EVIDENCE.items():
        model, args = real.kangaroo(growth)
        sing = SING(model)
        fits = [timed_run(sing, seed, 200, *args) for seed in range(seeds)]
        results[growth] = fits[0].result
        found = np.array([fit.result.log_evidence for fit in fits])
        error = np.mean([fit.result.diagnostics.log_evidence_error or np.nan for fit in fits])
        ends = (f"{value:.2f}" for value in (found.min(), found.max()))
        row(
            growth,
            published,
            *ends,
            f"{found.std(ddof=1):.3f}",
            f"{error:.3f}",
            f"{fits[0].seconds:.0f}",
        )
        messages += [message for fit in fits for message in fit.warnings]
    print(compare_models(results))
    print_warnings(messages)


if __name__ == "__main__":
    main()
