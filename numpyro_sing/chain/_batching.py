"""How a computation on one chain is run over a batch on each backend."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._jax import natively, on_cpu

Result = TypeVar("Result")


def over_batch(
    function: Callable[..., Result], batch: tuple[int, ...], *arrays: Array, native: bool
) -> Result:
    """Apply ``function`` to each chain; the shapes of ``arrays`` start with ``batch``.

    A CPU takes the chains in turn, so that each stays in cache and temporaries are the size of one.
    ``native`` compiles the whole of it as one CPU function. XLA can do that for loops, indexing
    and elementwise operations, but not for what it hands to a library: LAPACK, dots and reductions.
    """
    count = math.prod(batch)

    def run(*arrays: Array) -> Result:
        if not batch:
            return function(*arrays)
        flat = [a.reshape(count, *a.shape[len(batch) :]) for a in arrays]
        if on_cpu() and count > 1:
            result = lax.map(lambda member: function(*member), flat)
        else:
            result = jax.vmap(function)(*flat)
        return jax.tree.map(lambda a: jnp.reshape(a, batch + a.shape[1:]), result)

    return natively(run, *arrays) if native else run(*arrays)
