"""Copying a function together with what it refers to.

There are two reasons. A fit runs its model again long after it was made, when the model's globals
and attributes may have changed. And JAX remembers its conversion of a NumPy array by the array's
identity, whatever the precision was, so a model run by NUTS in float32 and by SING in float64 would
fail to compile the second time unless its arrays were new objects.
"""

from __future__ import annotations

import contextlib
import copy
import functools
import sys
import sysconfig
import types
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_LIBRARIES = sys.stdlib_module_names.union(
    ("arviz", "diffrax", "equinox", "flax", "jax", "jaxlib", "matplotlib", "numpy", "numpyro"),
    ("numpyro_sing", "optax", "pandas", "polars", "scipy", "sklearn", "torch", "tqdm", "xarray"),
)
_INSTALLED = tuple({sysconfig.get_path("purelib"), sysconfig.get_path("platlib")})
_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic, jax.Array, types.CodeType)
_DEPTH = 12  # references followed from the function; this ends the walk in a large web of objects


def _is_library(module: Any) -> bool:
    """Whether the globals and classes of a module are known to hold nothing of a model's."""
    return str(module).partition(".")[0] in _LIBRARIES


def _is_users(module: Any) -> bool:
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return not _is_library(module) and not file.startswith(_INSTALLED)


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return set(code.co_names).union(*inner)


def _as_if_jitted(function: Callable) -> Callable:
    """Stands for a ``jax.jit`` of the function, whose static arguments cannot be read from it."""

    def call(*args: Any, **kwargs: Any) -> Any:
        args, kwargs = jax.tree.map(
            lambda leaf: jnp.asarray(leaf) if type(leaf) is np.ndarray else leaf, (args, kwargs)
        )
        return function(*args, **kwargs)

    return call


def _own_copy(leaf: Any) -> Any:
    try:
        return leaf if isinstance(leaf, _PLAIN) else copy.deepcopy(leaf)
    except (TypeError, ValueError, RuntimeError):  # such as a view of an open file
        return leaf


class _Walk:
    """Replaces each leaf by ``convert(leaf)``, and copies whatever leads to a changed one.

    Under ``freeze``, the user's own functions and objects are copied even if nothing changed, and
    so are the lists and dicts that they hold.
    """

    def __init__(self, convert: Callable[[Any], Any], freeze: bool = False) -> None:
        self.convert, self.freeze = convert, freeze
        self.memo: dict[int, tuple[Any, Any]] = {}

    def __call__(self, value: Any) -> Any:
        method = getattr(type(value), "__call__", None)  # noqa: B004
        own_call = isinstance(method, types.FunctionType) and not _is_library(method.__module__)
        return self.visit(value.__call__ if own_call else value, 0, self.freeze)

    def visit(self, old: Any, depth: int, always: bool) -> Any:
        if isinstance(old, _PLAIN) or hasattr(type(old), "__array__"):
            return self.convert(old)
        if id(old) not in self.memo and depth < _DEPTH:
            self.memo[id(old)] = old, old
            self.memo[id(old)] = old, self.rebuild(old, depth + 1, always)
        return self.memo.get(id(old), (old, old))[1]

    def changes(self, items: Any, depth: int, always: bool) -> dict[Any, Any]:
        found = ((key, old, self.visit(old, depth, always)) for key, old in list(items))
        return {key: new for key, old, new in found if new is not old}

    def rebuild(self, old: Any, depth: int, always: bool) -> Any:
        def parts(*held: Any) -> Any:
            new = self.changes(enumerate(held), depth, always)
            return [new.get(i, item) for i, item in enumerate(held)] if new else None

        if isinstance(old, types.FunctionType):
            return self.function(
                old, depth, self.freeze and _is_users(old.__globals__.get("__name__"))
            )
        if isinstance(old, types.MethodType):
            return types.MethodType(*new) if (new := parts(old.__func__, old.__self__)) else old
        if isinstance(old, functools.partial):
            new = parts(old.func, old.args, old.keywords)
            return type(old)(new[0], *new[1], **new[2]) if new else old
        if isinstance(old, jax.stages.Wrapped) and hasattr(old, "__wrapped__"):
            return _as_if_jitted(new[0]) if (new := parts(old.__wrapped__)) else old
        if type(old) is dict:
            new = self.changes(old.items(), depth, always)
            return old | new if new or always else old
        if type(old) in (list, tuple) or (isinstance(old, tuple) and hasattr(old, "_make")):
            new = parts(*old)
            return getattr(old, "_make", type(old))(new or old) if new or always else old
        if isinstance(old, types.ModuleType) or type(getattr(old, "__dict__", None)) is not dict:
            return old
        own = _is_users(type(old).__module__) or type(old).__name__.endswith("Namespace")
        return self.instance(old, depth, self.freeze and own)

    def function(self, old: types.FunctionType, depth: int, always: bool) -> Any:
        cells, space, held = old.__closure__ or (), old.__globals__, {}
        for i, cell in enumerate(cells):
            with contextlib.suppress(ValueError):  # not yet assigned
                held[i] = cell.cell_contents
        self.convert(old.__code__)
        names = set() if _is_library(space.get("__name__")) else _names(old.__code__)
        used = {name: space[name] for name in sorted(names) if name in space}
        shared = self.changes(used.items(), depth, always)
        for name, owner in used.items():
            if isinstance(owner, types.ModuleType) and not _is_library(owner.__name__):
                inner = ((n, a) for n, a in vars(owner).items() if n in names)
                frozen = always and _is_users(owner.__name__)
                if (new := self.changes(inner, depth, frozen)) or frozen:
                    shared[name] = types.ModuleType(owner.__name__)
                    vars(shared[name]).update(vars(owner) | new)
        closed = (held if always else {}) | self.changes(held.items(), depth, always)
        defaults = self.changes(enumerate((old.__defaults__, old.__kwdefaults__)), depth, always)
        if not (always or shared or closed or defaults):
            return old
        cells = tuple(types.CellType(closed[i]) if i in closed else c for i, c in enumerate(cells))
        positional = defaults.get(0, old.__defaults__)
        copied = types.FunctionType(old.__code__, space | shared, old.__name__, positional, cells)
        copied.__kwdefaults__, copied.__dict__ = defaults.get(1, old.__kwdefaults__), old.__dict__
        return copied

    def instance(self, old: Any, depth: int, always: bool) -> Any:
        kinds = (kind for kind in type(old).__mro__[::-1] if not _is_library(kind.__module__))
        members = {n: a for kind in kinds for n, a in vars(kind).items() if not n.startswith("__")}
        new = self.changes((members | vars(old)).items(), depth, always)
        if not (new or always):
            return old
        try:
            copied = copy.copy(old)
        except TypeError:
            return old
        if copied is old or vars(copied) is vars(old):
            return old
        if jax.tree_util.all_leaves([old]):  # new attributes would change the form of a pytree
            new = {
                n: a for n, a in members.items() if isinstance(a, _PLAIN) and n not in vars(old)
            } | new
        else:
            new = {name: member for name, member in new.items() if name in vars(old)}
        for name, member in new.items():
            is_method = name not in vars(old) and isinstance(member, types.FunctionType)
            vars(copied)[name] = types.MethodType(member, copied) if is_method else member
        return copied


def with_own_arrays(value: Any) -> Any:
    """A copy of ``value`` with new views of its NumPy arrays, which shares all else with it."""
    return _Walk(lambda leaf: leaf.view() if type(leaf) is np.ndarray else leaf)(value)


def snapshot(value: Any) -> Any:
    """A copy of ``value`` that later changes to the user's arrays, objects and globals miss."""
    return _Walk(_own_copy, freeze=True)(value)


def contents(value: Any) -> list[Any]:
    """The numbers, text, code and arrays that ``value`` refers to."""
    found: list[Any] = []

    def note(leaf: Any) -> Any:
        found.append(leaf)
        return leaf

    _Walk(note)(value)
    return found
