"""Names that xarray and netCDF accept, and that keep all sites apart."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from xarray import Dataset


def claim(name: str, taken: set[str]) -> str:
    """The name, with underscores after it until it is new to ``taken``, which it then joins."""
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def _names(data: Dataset) -> set[str]:
    return {str(name) for name in (*data.variables, *data.dims)}


def dotted_names(groups: Iterable[Dataset]) -> dict[str, str]:
    """A new name for each variable, coordinate or dimension that has a slash."""
    taken = {name for data in groups for name in _names(data)}
    return {name: claim(name.replace("/", "."), taken) for name in sorted(taken) if "/" in name}


def without_slashes(groups: Mapping[str, Dataset]) -> dict[str, Dataset]:
    """The groups, renamed alike. To netCDF and to a ``DataTree``, a slash starts a subgroup."""
    dotted = dotted_names(groups.values())
    return {
        group: data.rename({name: dotted[name] for name in _names(data) & dotted.keys()})
        for group, data in groups.items()
    }
