"""Giving a function its own NumPy arrays.

JAX remembers its conversion of a NumPy array by the array's identity, whatever the precision was.
A model run by NUTS in float32 and by SING in float64 would fail to compile the second time, so SING
runs a copy of it whose arrays are new objects.
"""

from __future__ import annotations

import contextlib
import copy
import functools
import sys
import types
from typing import Any

import jax
import numpy as np

_LIBRARIES = sys.stdlib_module_names | {"jax", "numpy", "numpyro", "numpyro_sing", "scipy"}
_DEPTH = 12  # references followed from the function; this ends the walk in a large web of objects


def _is_library(module: Any) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return set(code.co_names).union(*inner)


def with_own_arrays(value: Any) -> Any:
    """A copy of ``value`` that shares with it everything that leads to no NumPy array."""
    memo: dict[int, tuple[Any, Any]] = {}

    def changes(items: Any, depth: int) -> dict[Any, Any]:
        return {k: new for k, old in list(items) if (new := visit(old, depth + 1)) is not old}

    def visit(old: Any, depth: int) -> Any:
        if type(old) is np.ndarray:
            return old.view()
        if id(old) not in memo and depth < _DEPTH:
            memo[id(old)] = old, old
            memo[id(old)] = old, rebuild(old, depth)
        return memo.get(id(old), (old, old))[1]

    def rebuild(old: Any, depth: int) -> Any:
        if isinstance(old, types.FunctionType):
            return function(old, depth)
        if isinstance(old, types.MethodType):
            parts = old.__func__, old.__self__
            return old if (new := visit(parts, depth)) is parts else types.MethodType(*new)
        if isinstance(old, functools.partial):
            held = old.func, old.args, old.keywords
            new = visit(held, depth)
            return old if new is held else type(old)(new[0], *new[1], **new[2])
        if isinstance(old, jax.stages.Wrapped) and hasattr(old, "__wrapped__"):
            return old if (new := visit(old.__wrapped__, depth)) is old.__wrapped__ else new
        if type(old) is dict:
            return old | new if (new := changes(old.items(), depth)) else old
        if type(old) in (list, tuple) or (isinstance(old, tuple) and hasattr(old, "_make")):
            new, make = changes(enumerate(old), depth), getattr(old, "_make", type(old))
            return make(new.get(i, item) for i, item in enumerate(old)) if new else old
        return instance(old, depth) if type(getattr(old, "__dict__", None)) is dict else old

    def function(old: types.FunctionType, depth: int) -> Any:
        cells, space, held = old.__closure__ or (), old.__globals__, {}
        for i, cell in enumerate(cells):
            with contextlib.suppress(ValueError):  # not yet assigned
                held[i] = cell.cell_contents
        names = set() if _is_library(space.get("__name__")) else _names(old.__code__)
        used = {name: space[name] for name in names & space.keys()}
        shared = changes(used.items(), depth)
        for name, owner in used.items():
            if isinstance(owner, types.ModuleType) and not _is_library(owner.__name__):
                if new := changes(((n, a) for n, a in vars(owner).items() if n in names), depth):
                    shared[name] = types.SimpleNamespace(**vars(owner) | new)
        closed, defaults = changes(held.items(), depth), (old.__defaults__, old.__kwdefaults__)
        own = visit(defaults, depth)
        if not shared and not closed and own is defaults:
            return old
        cells = tuple(types.CellType(closed[i]) if i in closed else c for i, c in enumerate(cells))
        copied = types.FunctionType(old.__code__, space | shared, old.__name__, own[0], cells)
        copied.__kwdefaults__, copied.__dict__ = own[1], old.__dict__
        return copied

    def instance(old: Any, depth: int) -> Any:
        if isinstance(old, types.ModuleType):
            return old
        kinds = (kind for kind in type(old).__mro__[::-1] if not _is_library(kind.__module__))
        members = {n: a for kind in kinds for n, a in vars(kind).items() if not n.startswith("__")}
        if not (new := changes((members | vars(old)).items(), depth)):
            return old
        try:
            copied = copy.copy(old)
        except TypeError:
            return old
        if copied is old or vars(copied) is vars(old):
            return old
        for name, member in new.items():
            is_method = name not in vars(old) and isinstance(member, types.FunctionType)
            vars(copied)[name] = types.MethodType(member, copied) if is_method else member
        return copied

    method = getattr(type(value), "__call__", None)  # noqa: B004
    own_call = isinstance(method, types.FunctionType) and not _is_library(method.__module__)
    return visit(value.__call__ if own_call else value, 0)
