"""Timing and tables for the benchmarks."""

import argparse
import resource
import sys
import time
import warnings
from typing import NamedTuple

import jax

from numpyro_sing import SINGWarning


def parser(description):
    made = argparse.ArgumentParser(description=description)
    made.add_argument("--seeds", type=int, default=5, help="the number of seeds")
    made.add_argument("--quick", action="store_true", help="a small size, to check that it runs")
    return made


class Timed(NamedTuple):
    result: object
    seconds: float
    warnings: list[str]

    @property
    def elbo(self):
        return -float(self.result.losses[-1])

    @property
    def steps(self):
        return f"{len(self.result.losses)}{'' if self.result.converged else ' (not converged)'}"


def timed_run(sing, seed, num_steps, *args, **kwargs):
    """``sing.run``, with its wall time and the warnings that it gave."""
    begun = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = sing.run(jax.random.key(seed), num_steps, *args, progress_bar=False, **kwargs)
    messages = [str(w.message) for w in caught if issubclass(w.category, SINGWarning)]
    return Timed(result, time.perf_counter() - begun, messages)


def print_warnings(messages):
    """Each message that starts in a new way, once."""
    for message in {message[:40]: message for message in messages}.values():
        print(f"\nWarning: {message}")


def peak_gib():
    """The most memory this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30


def row(*cells):
    text = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(text) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|" + "---|" * len(cells))
