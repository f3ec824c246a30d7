"""A model's arguments, and which of them are traced."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, ArrayLike

from .._jax import has_tracers, widen
from ..data import as_array, is_array_like, require_memory
from .hiding import HIDDEN, AlwaysTraced
from .structure import Passing

TRACED = object()


class Arguments(NamedTuple):
    """The positional and keyword arguments of a model, as one flattened pytree."""

    tree: PyTreeDef
    leaves: list[object]  # with TRACED in the places of the data
    data: list[Array]
    given: list[ArrayLike]  # the data as they came

    @property
    def bare(self) -> Arguments:
        return self._replace(data=[], given=[])

    def with_data(self, data: Iterable[Array]) -> tuple[tuple, dict]:
        """As the model takes them."""
        return self.with_hidden(data)[:2]

    def with_hidden(self, data: Iterable[Array]) -> tuple[tuple, dict, dict]:
        """Also the masks of the entries that are hidden from it."""
        traced = iter(data)
        leaves = [next(traced) if leaf is TRACED else leaf for leaf in self.leaves]
        args, kwargs = jax.tree.unflatten(self.tree, leaves)
        return args, kwargs, kwargs.pop(HIDDEN, {})


def _is_plain(leaf: object) -> bool:
    """Whether a traced array means what ``leaf`` does. A data frame's ``mean`` does not."""
    plain = type(leaf) is np.ndarray and leaf.dtype.kind != "O" and is_array_like(leaf)
    return plain or isinstance(leaf, float | np.floating | jax.Array)


def split_arguments(args: tuple, kwargs: dict, passing: Passing) -> Arguments:
    """Separate the arrays that compiled code takes as input, as copies, from the rest."""
    leaves, tree = jax.tree.flatten((args, kwargs), is_leaf=is_array_like)
    data, given = [], []
    for i, leaf in enumerate(leaves):
        chosen = has_tracers(leaf) or (passing != Passing.AS_GIVEN and _is_plain(leaf))
        chosen, leaf = (True, leaf.array) if isinstance(leaf, AlwaysTraced) else (chosen, leaf)
        if chosen or (passing == Passing.CONVERTED and is_array_like(leaf)):
            array = leaf if isinstance(leaf, float | np.floating) else as_array(leaf, "An argument")
            what = f"A model argument of shape {np.shape(array)}"
            require_memory(16.0 * np.size(array), what, "Use a coarser grid or fewer trials.")
            data.append(widen(array))
            given.append(array)
            leaves[i] = TRACED
    return Arguments(tree, leaves, data, given)
