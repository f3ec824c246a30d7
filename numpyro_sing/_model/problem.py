"""A model bound to its arguments."""

from __future__ import annotations

import dataclasses
import types
import zlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax import widen, with_own_arrays
from ..data import as_array, is_array_like, require_memory
from .structure import Structure

Values = dict[str, Any]

_PROGRAMS_KEPT = 4  # forms of arguments whose compiled code a SING holds on to
_TRACED = object()
_BY_VALUE = (bool, int, float, str, type(None), types.FunctionType)


@jax.tree_util.register_static
class Program:
    """A model with those of its arguments that are not traced, and its compiled functions."""

    def __init__(self, model: Callable[..., Any], tree: Any, leaves: list[Any]) -> None:
        self.model, self.tree, self.leaves = model, tree, leaves
        self.compiled: dict[Any, Any] = {}
        self.own_model, self._own_leaves = with_own_arrays(model), with_own_arrays(leaves)

    def arguments(self, data: list[Array]) -> tuple[tuple, dict]:
        traced = iter(data)
        leaves = [next(traced) if leaf is _TRACED else leaf for leaf in self._own_leaves]
        return jax.tree.unflatten(self.tree, leaves)

    def matches(self, tree: Any, leaves: list[Any], *, by_identity: bool) -> bool:
        def same(a: Any, b: Any) -> bool:
            if isinstance(a, _BY_VALUE):
                return type(a) is type(b) and a == b
            return a is b and (by_identity or a is _TRACED)

        return tree == self.tree and all(map(same, leaves, self.leaves))


def split_arguments(args: tuple, kwargs: dict, *, traced: bool) -> tuple[Any, list, list[Array]]:
    """Separate the arrays that compiled code takes as input from the rest."""
    leaves, tree = jax.tree.flatten((args, kwargs), is_leaf=is_array_like)
    data = []
    for i, leaf in enumerate(leaves):
        if traced and (isinstance(leaf, float | np.floating | jax.Array) or is_array_like(leaf)):
            array = leaf if isinstance(leaf, float | np.floating) else as_array(leaf, "An argument")
            what = f"A model argument of shape {np.shape(array)}"
            require_memory(16.0 * np.size(array), what, "Use a coarser grid or fewer trials.")
            data.append(widen(array))
            leaves[i] = _TRACED
    return tree, leaves, data


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """What every compiled function takes first.

    ``owners`` gives, for the leading axes of each term, the flat grid point that an entry reads, or
    the number of points if there is none. ``relaxation`` multiplies a nonlinear path's drift and
    its noise variance, and differs from one only while a start is sought.
    """

    program: Program
    data: list[Array]
    structure: Structure
    owners: dict[str, Array]
    relaxation: Any = dataclasses.field(default_factory=lambda: np.ones(2))

    def replace(self, **changes: Any) -> Problem:
        return dataclasses.replace(self, **changes)

    def call_model(self) -> Any:
        args, kwargs = self.program.arguments(self.data)
        return self.program.own_model(*args, **kwargs)


class Binder:
    """Binds one model to arguments, and reuses compiled code for arguments of the same form."""

    def __init__(self, model: Callable[..., Any]) -> None:
        self.model = model
        self.programs: list[Program] = []

    def bind(self, args: tuple, kwargs: dict, *, traced: bool, anew: bool) -> Problem:
        """With ``anew``, objects that may have been changed in place are compiled again."""
        tree, leaves, data = split_arguments(args, kwargs, traced=traced)
        known = (p for p in self.programs if p.matches(tree, leaves, by_identity=not anew))
        if (program := next(known, None)) is None:
            program = Program(self.model, tree, leaves)
            self.programs.insert(0, program)
            for stale in self.programs[_PROGRAMS_KEPT:]:
                stale.compiled.clear()
            del self.programs[_PROGRAMS_KEPT:]
        return Problem(program, data, Structure((), (), (), None), {})

    def release(self) -> None:
        for program in self.programs:
            program.compiled.clear()


def digest(tree: Any) -> int:
    """A number that tells these arguments from others."""
    total = 0
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        content = np.asarray(leaf).tobytes() if hasattr(leaf, "shape") else repr(leaf).encode()
        total = zlib.crc32(content, total)
    return total
