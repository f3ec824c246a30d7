"""What a function or an object refers to, found without running or changing it."""

from __future__ import annotations

import contextlib
import functools
import sys
import sysconfig
import types
from collections.abc import Iterable

import jax
import numpy as np

_LIBRARIES = sys.stdlib_module_names.union(
    ("arviz", "diffrax", "equinox", "flax", "jax", "jaxlib", "matplotlib", "numpy", "numpyro"),
    ("numpyro_sing", "optax", "pandas", "polars", "scipy", "sklearn", "torch", "tqdm", "xarray"),
)
_INSTALLED = (sysconfig.get_path("purelib"), sysconfig.get_path("platlib"))
_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic, jax.Array, types.CodeType)
_DEPTH = 12  # references followed from the start; this ends the walk in a large web of objects


def _is_library(module: object) -> bool:
    """Whether the globals and classes of a module are known to hold nothing of a model's."""
    return str(module).partition(".")[0] in _LIBRARIES


def is_users(file: str | None) -> bool:
    """Whether code in this file is the user's own, and so may read things that they change."""
    ours = __file__.rpartition("_jax")[0]
    return file is not None and not file.startswith((*_INSTALLED, ours))


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return set(code.co_names).union(*inner)


def _read_by(function: types.FunctionType) -> list[object]:
    space = function.__globals__
    names = [] if _is_library(space.get("__name__")) else sorted(_names(function.__code__))
    found = [space[name] for name in names if name in space]
    for module in [m for m in found if isinstance(m, types.ModuleType)]:
        if not _is_library(module.__name__):
            found += [vars(module)[name] for name in names if name in vars(module)]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # not yet assigned
            found.append(cell.cell_contents)
    return [function.__code__, *found, function.__defaults__, function.__kwdefaults__]


def _referents(value: object) -> Iterable[object]:
    match value:
        case types.FunctionType():
            return _read_by(value)
        case types.MethodType() | staticmethod() | classmethod():
            return value.__func__, getattr(value, "__self__", None)
        case property():
            return (value.fget,)
        case functools.partial():
            return value.func, value.args, value.keywords
        case dict():
            return list(value.values())
        case list() | tuple():
            return value
        case type():
            own = (vars(kind) for kind in value.__mro__ if not _is_library(kind.__module__))
            return [a for d in own for n, a in d.items() if n == "__call__" or n[:2] != "__"]
        case types.ModuleType():
            return ()
    return type(value), getattr(value, "__dict__", None)


def contents(value: object) -> list[object]:
    """The numbers, text, code, arrays and jitted functions that ``value`` refers to."""
    found: list[object] = []
    seen: dict[int, object] = {}

    def visit(item: object, depth: int) -> None:
        if isinstance(item, _PLAIN) or hasattr(type(item), "__array__"):
            found.append(item)
        elif id(item) not in seen and depth < _DEPTH:
            seen[id(item)] = item
            if isinstance(item, jax.stages.Wrapped) and not isinstance(item, type):
                found.append(item)
            for referent in _referents(item):
                visit(referent, depth + (not isinstance(item, dict | list | tuple)))

    visit(value, 0)
    return found
