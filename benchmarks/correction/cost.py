"""The time of a first run with the correction and without, and of ten times the points."""

import argparse
from pathlib import Path

import jax
import numpy as np

from benchmarks.correction import cases
from benchmarks.correction.exact import data
from benchmarks.report import header, row, timed_run
from numpyro_sing import SING


def seconds(case, times, y, particles, key):
    """Of a new ``SING``, with nothing left compiled."""
    jax.clear_caches()
    sing = SING(cases.make_model(case), num_particles=particles)
    return timed_run(sing, key, 200, *cases.arguments(case, times, y)).seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="*", default=list(cases.CASES))
    parser.add_argument("--longer", nargs="*", default=["binary"])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--data", type=Path, help="a folder of <case>.csv with times and data")
    options = parser.parse_args()
    header("model", "observations", "bound, s", "corrected, s", "ratio")
    for name in options.cases:
        case, series = cases.CASES[name], [data(name, options.data)]
        if name in options.longer:
            times = np.diff(case.times)[0] * np.arange(10 * len(case.times))
            series.append(
                (times, cases.simulate(case, case.truth, times, np.random.default_rng(0))[1])
            )
        for times, y in series:
            pairs = [
                [seconds(case, times, y, n, key) for n in (0, None)]
                for key in range(options.repeats)
            ]
            bound, corrected = np.median(pairs, 0)
            row(name, len(y), f"{bound:.1f}", f"{corrected:.1f}", f"{corrected / bound:.1f}")


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
