"""Compiling the functions that run a model."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from .devices import call_everywhere, replicated
from .options import compiler_options


def is_tracing() -> bool:
    """Whether the caller is inside ``jit``, ``grad``, ``vmap`` or a loop."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(current != get_opaque_trace_state())


def compiled(
    *static: str, shared: bool = False, hot: bool = False, brief: bool = False
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """``jax.jit`` for a function of a ``Problem``, with the cache held by its program.

    A new ``SING`` then sees changes to whatever its model closes over, and frees its code with it.
    A ``shared`` function takes expectations, and runs on all of the problem's devices.
    A ``hot`` one is optimised fully, and a ``brief`` one, which runs a few times, not at all.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def call(problem: Any, *args: Any, **kwargs: Any) -> Any:
            cache, nested = problem.program.compiled, is_tracing()
            mesh = problem.structure.mesh if shared and not nested else None
            if (key := (function, nested, mesh)) not in cache:
                own = functools.wraps(function)(lambda *a, **k: function(*a, **k))
                options = (
                    None if nested else compiler_options(shared, hot, brief)
                )  # an outer jit's rule
                whole: Any = {} if mesh is None else {"out_shardings": replicated(mesh)}
                cache[key] = jax.jit(own, static_argnames=static, compiler_options=options, **whole)
            if mesh is None:
                return cache[key](problem, *args, **kwargs)
            return call_everywhere(mesh, functools.partial(cache[key], **kwargs), problem, *args)

        return call

    return decorate


def has_tracers(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def require(condition: Any, message: str) -> None:
    """Raise ``ValueError`` unless ``condition`` holds; for a traced one, when the program runs."""

    def check(condition: Any) -> None:
        if not np.all(condition):
            raise ValueError(message)

    if has_tracers(condition):
        jax.debug.callback(check, condition)
    else:
        check(condition)
