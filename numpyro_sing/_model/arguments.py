"""A model's arguments, and which of them are traced."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._jax import has_tracers, widen
from ..data import as_array, is_array_like, require_memory
from .structure import Passing

TRACED = object()


class Arguments(NamedTuple):
    tree: Any
    leaves: list[Any]  # with TRACED in the places of the data
    data: list[Array]
    given: list[Any]  # the data as they came


def _is_plain(leaf: Any) -> bool:
    """Whether a traced array means what ``leaf`` does. A data frame's ``mean`` does not."""
    plain = type(leaf) is np.ndarray and leaf.dtype.kind != "O" and is_array_like(leaf)
    return plain or isinstance(leaf, float | np.floating | jax.Array)


def split_arguments(args: tuple, kwargs: dict, passing: Passing) -> Arguments:
    """Separate the arrays that compiled code takes as input, as copies, from the rest."""
    leaves, tree = jax.tree.flatten((args, kwargs), is_leaf=is_array_like)
    data, given = [], []
    for i, leaf in enumerate(leaves):
        chosen = has_tracers(leaf) or (passing != Passing.AS_GIVEN and _is_plain(leaf))
        if chosen or (passing == Passing.CONVERTED and is_array_like(leaf)):
            array = leaf if isinstance(leaf, float | np.floating) else as_array(leaf, "An argument")
            what = f"A model argument of shape {np.shape(array)}"
            require_memory(16.0 * np.size(array), what, "Use a coarser grid or fewer trials.")
            data.append(widen(array))
            given.append(array)
            leaves[i] = TRACED
    return Arguments(tree, leaves, data, given)
