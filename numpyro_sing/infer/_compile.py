"""Compiling the functions that run a model."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from ._devices import call_everywhere, replicated

# These change no result. The first two shorten the compilation of a step's many small kernels;
# the third keeps short reductions away from a library that is slow on them.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# JAX 0.12 takes the loops of a step for small ones, and would run each on one thread. Its default
# schedule also allocates a loop's results long before they are needed.
_LARGE_LOOPS = {
    "xla_disable_hlo_passes": "small-while-loop-hoisting",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _options(shared: bool) -> dict[str, Any]:
    wanted = _CPU_OPTIONS | (_LARGE_LOOPS if shared else {})
    return {k: v for k, v in wanted.items() if jax.default_backend() == "cpu" and _is_known(k, v)}


def is_tracing() -> bool:
    """Whether the caller is inside ``jit``, ``grad``, ``vmap`` or a loop."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(current != get_opaque_trace_state())


def compiled(
    *static: str, shared: bool = False
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """``jax.jit`` for a function of a ``Problem``, with the cache held by its program.

    A new ``SING`` then sees changes to whatever its model closes over, and frees its code with it.
    A ``shared`` function takes expectations, and runs on all of the problem's devices.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def call(problem: Any, *args: Any, **kwargs: Any) -> Any:
            cache, nested = problem.program.compiled, is_tracing()
            mesh = problem.structure.mesh if shared and not nested else None
            if (key := (function, nested, mesh)) not in cache:
                own = functools.wraps(function)(lambda *a, **k: function(*a, **k))
                options = None if nested else _options(shared)  # only an outermost jit takes any
                whole: Any = {} if mesh is None else {"out_shardings": replicated(mesh)}
                cache[key] = jax.jit(own, static_argnames=static, compiler_options=options, **whole)
            if mesh is None:
                return cache[key](problem, *args, **kwargs)
            return call_everywhere(mesh, functools.partial(cache[key], **kwargs), problem, *args)

        return call

    return decorate
