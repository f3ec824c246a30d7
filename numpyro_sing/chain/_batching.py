"""How a computation on one chain is run over a batch on each backend."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

Result = TypeVar("Result")


def on_cpu() -> bool:
    """Whether to arrange work for a CPU. The arrangement changes the speed, never the result."""
    return jax.default_backend() == "cpu"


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

    if not native:
        return run(*arrays)
    # XLA:CPU dispatches each operation of a loop body separately, at many times the cost of the
    # arithmetic, unless the loop is in a call with these attributes: that becomes one native
    # function. XLA adds them itself to the smallest loops only.
    return set_xla_metadata(jax.jit(run)(*arrays), xla_cpu_small_call="true", inlineable="false")
