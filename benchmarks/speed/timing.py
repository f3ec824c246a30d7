"""Clocks for the measurements, which always report a median."""

import time

import jax
import numpy as np

now = time.perf_counter


def first_key():
    """A key, made before any clock starts so that JAX's own start is not timed."""
    return jax.block_until_ready(jax.random.key(0))


def median_time(function, budget=0.3, least=5):
    """Of ``least`` calls or more, repeated for about ``budget`` seconds after one to warm up."""
    jax.block_until_ready(function())
    times = []
    while len(times) < least or sum(times) < budget:
        begun = now()
        jax.block_until_ready(function())
        times.append(now() - begun)
    return float(np.median(times))
