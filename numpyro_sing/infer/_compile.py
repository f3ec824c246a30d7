"""Compiling the functions that run a model."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

# Neither changes a result. The first halves the compile time of the many small kernels of a step;
# the second keeps short reductions away from a library that is slow on them.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}


@functools.cache
def _options() -> dict[str, Any]:
    """Those of the options that this version of XLA knows."""
    known = {}
    for name, value in _CPU_OPTIONS.items() if jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def is_tracing() -> bool:
    """Whether the caller is inside ``jit``, ``grad``, ``vmap`` or a loop."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(current != get_opaque_trace_state())


def compiled(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """``jax.jit`` for a function of a ``Problem``, with the cache held by its program.

    A new ``SING`` then sees changes to whatever its model closes over, and frees its code with it.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def call(problem: Any, *args: Any, **kwargs: Any) -> Any:
            cache, nested = problem.program.compiled, is_tracing()
            if (function, nested) not in cache:
                own = functools.wraps(function)(lambda *a, **k: function(*a, **k))
                options = None if nested else _options()  # only an outermost jit takes any
                cache[function, nested] = jax.jit(
                    own, static_argnames=static, compiler_options=options
                )
            return cache[function, nested](problem, *args, **kwargs)

        return call

    return decorate
