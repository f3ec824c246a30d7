"""A search as the arrays of a saved fit, and back."""

from __future__ import annotations

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._model import Structure, flatten, unflatten
from .search import Search

# The format's names for the fields of a search. The curvature is a matrix, or else its diagonal.
_NAMES = "position", "value", "gradient", "curvature", "trial", "decrement", "tolerance", "failures"
_VAGUE = 1e4  # the curvature that is assumed of a coordinate of order one, where none was saved


def stored(search: PyTree) -> dict[str, Array]:
    """The arrays of any learner's ``search``, under their names in a saved fit."""
    if not isinstance(search, Search):
        return {f"optim/{i}": leaf for i, leaf in enumerate(jax.tree.leaves(search))}
    summary = jax.device_get(search.curvature).summary()
    fields = {name: getattr(search, name) for name in _NAMES} | {"curvature": summary}
    return {f"search/{name}": array for name, array in fields.items()}


def _position_of_adam(structure: Structure, arrays: dict[str, Array]) -> np.ndarray | None:
    """Format versions 1 to 3 could hold the state of a default Adam.

    That is a count, the values, another count, two moments, a third count and the last move.
    """
    leaves, tree = jax.tree.flatten(
        unflatten(structure.hypers, np.zeros(structure.num_coordinates))
    )
    shapes = [leaf.shape for leaf in leaves]
    layout = [(), *shapes, (), *shapes, *shapes, (), *shapes]
    if {f"optim/{i}": shape for i, shape in enumerate(layout)} != jax.tree.map(np.shape, arrays):
        return None
    values = [arrays[f"optim/{i + 1}"] for i in range(len(leaves))]
    return flatten(structure.hypers, jax.tree.unflatten(tree, values))


def restored_search(structure: Structure, blank: Search, arrays: dict[str, Array]) -> Search | None:
    if (position := _position_of_adam(structure, arrays)) is not None:
        diagonal = _VAGUE / np.maximum(np.abs(position), 2.0) ** 2
        return Search.blank(position, blank.curvature.from_summary(diagonal))
    if set(arrays) != {f"search/{field}" for field in _NAMES}:
        return None
    fields = {field: arrays[f"search/{field}"] for field in _NAMES}
    if np.shape(fields["position"]) != np.shape(blank.position):
        return None
    curvature = blank.curvature.from_summary(np.asarray(fields.pop("curvature")))
    return Search(curvature=curvature, **fields)
