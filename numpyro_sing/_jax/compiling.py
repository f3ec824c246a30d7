"""Compiling the functions that run a model."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.sharding import Mesh
from jaxtyping import ArrayLike, PyTree

from .devices import call_everywhere, replicated
from .options import compiler_options
from .threads import as_in_this_thread, threads


def is_tracing() -> bool:
    """Whether the caller is inside ``jit``, ``grad``, ``vmap`` or a loop."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(current != get_opaque_trace_state())


class _Compiled:
    def __init__(
        self,
        function: Callable[..., PyTree],
        static: tuple[str, ...],
        large: Callable[..., bool],
        **traits: bool,
    ) -> None:
        functools.update_wrapper(self, function)
        self.function, self.static, self.large, self.traits = function, static, large, traits

    def _jitted(self, problem: PyTree, nested: bool) -> tuple[jax.stages.Wrapped, Mesh | None]:
        """Also the devices that it spans, if they are not the default one."""
        cache, function = problem.program.compiled, self.function
        mesh = problem.structure.mesh if self.traits["shared"] and not nested else None
        if (key := (function, nested, mesh)) not in cache:
            own = functools.wraps(function)(lambda *a, **k: function(*a, **k))
            traits = self.traits | {"large": self.large(problem)}
            options = None if nested else compiler_options(**traits)  # an outer jit's rule
            whole: dict = {} if mesh is None else {"out_shardings": replicated(mesh)}
            cache[key] = jax.jit(
                own, static_argnames=self.static, compiler_options=options, **whole
            )
        return cache[key], mesh

    def __call__(self, problem: PyTree, *args: object, **kwargs: object) -> PyTree:
        jitted, mesh = self._jitted(problem, is_tracing())
        if (compiling := problem.program.compiled.get(self)) is not None:
            compiling.join()
        if mesh is None:
            return jitted(problem, *args, **kwargs)
        return call_everywhere(mesh, functools.partial(jitted, **kwargs), problem, *args)

    def ahead(self, problem: PyTree, *args: object, **kwargs: object) -> PyTree:
        """Trace a first call now, and compile it on another thread. Arguments may be shapes.

        Returns the shapes of its result, or ``None`` if nothing was begun. An error is left for
        the call itself to raise.
        """
        cache = problem.program.compiled
        known = (self.function, False, None) in cache
        if known or problem.structure.mesh is not None or threads() == 1:
            return None
        try:
            lowered = self._jitted(problem, False)[0].lower(problem, *args, **kwargs)
        except Exception:
            return None

        @as_in_this_thread
        def finish() -> None:
            with contextlib.suppress(Exception):
                lowered.compile()

        (thread := threading.Thread(target=finish)).start()
        cache[self] = thread
        return lowered.out_info


def compiled(
    *static: str,
    shared: bool = False,
    hot: bool = False,
    brief: bool = False,
    large: Callable[..., bool] = lambda problem: False,
) -> Callable[[Callable[..., PyTree]], _Compiled]:
    """``jax.jit`` for a function of a ``Problem``, with the cache held by its program.

    A new ``SING`` then sees changes to whatever its model closes over, and frees its code with it.
    A ``shared`` function takes expectations, and runs on all of the problem's devices.
    A ``hot`` one is optimised fully, and a ``brief`` one, which runs a few times, not at all.
    ``large`` says of a problem that each turn of the function's loops is worth many kernels.
    """
    return lambda function: _Compiled(function, static, large, shared=shared, hot=hot, brief=brief)


def has_tracers(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def require(condition: ArrayLike, message: str) -> None:
    """Raise ``ValueError`` unless ``condition`` holds; for a traced one, when the program runs."""

    def check(condition: ArrayLike) -> None:
        if not np.all(condition):
            raise ValueError(message)

    if has_tracers(condition):
        jax.debug.callback(check, condition)
    else:
        check(condition)
