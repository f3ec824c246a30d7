"""Control flow that is plain Python and NumPy, which need no compiling, unless it is traced."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._jax import is_tracing, side_by_side

_Tree = TypeVar("_Tree")


def numbers() -> ModuleType:
    return jnp if is_tracing() else np


def either(flag: ArrayLike, make: Callable[[], _Tree], otherwise: _Tree) -> _Tree:
    """``make()`` if the flag is set. It must have the shapes of ``otherwise``."""
    if not is_tracing():
        return make() if flag else otherwise
    otherwise = jax.tree.map(jnp.asarray, otherwise)

    def alike() -> _Tree:
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), make(), otherwise)

    return jax.lax.cond(flag, alike, lambda: otherwise)


def for_each(function: Callable[[PyTree], _Tree], rows: PyTree, *, alone: bool) -> _Tree:
    """The stacked results for the leading ``rows``, on several threads unless ``alone``."""
    if is_tracing():
        return jax.lax.map(function, jax.tree.map(jnp.asarray, rows))
    count = len(jax.tree.leaves(rows)[0])
    calls = (partial(function, jax.tree.map(lambda a, i=i: a[i], rows)) for i in range(count))
    return jax.tree.map(lambda *each: np.stack(each), *side_by_side(calls, alone=alone, new=True))


def in_turn(
    function: Callable[[_Tree, PyTree], tuple[_Tree, PyTree]], carry: _Tree, rows: PyTree
) -> tuple[_Tree, PyTree]:
    """As ``jax.lax.scan``."""
    if is_tracing():
        return jax.lax.scan(function, carry, jax.tree.map(jnp.asarray, rows))
    found = []
    for i in range(len(jax.tree.leaves(rows)[0])):
        carry, own = function(carry, jax.tree.map(lambda a, i=i: a[i], rows))
        found.append(jax.device_get(own))
    return carry, jax.tree.map(lambda *each: np.stack(each), *found)
