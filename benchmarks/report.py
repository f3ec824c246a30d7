"""Timing and tables for the benchmarks."""

import resource
import sys
import time
import warnings

import jax

from numpyro_sing import SINGWarning


def timed_run(sing, seed, num_steps, *args, **kwargs):
    """A fit, its wall time with compilation, and the first words of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SINGWarning)
        start = time.perf_counter()
        result = sing.run(jax.random.key(seed), num_steps, *args, progress_bar=False, **kwargs)
    notes = [str(w.message)[:60] for w in caught if issubclass(w.category, SINGWarning)]
    return result, time.perf_counter() - start, notes


def peak_gib():
    """The most memory this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30


def row(*cells):
    text = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(text) + " |", flush=True)


def header(*cells):
    row(*cells)
    print("|" + "---|" * len(cells))
