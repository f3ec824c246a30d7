"""The observed numbers of all sites as one vector, and where a filter meets each.

A filter makes a *stop* at each grid point of a trial, counted from 1. At stop 0 it meets the data
that read no state. At one stop, numbers come in the order of the sites and of their entries.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike

from .._jax import compiled
from .._model import Path, Problem, Reading, Values, observed_data, read, spans
from ..distributions import Entries, LatentSDE, counted, has_position, is_normal, split_entries
from .setting import Setting


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Kind:
    """Of a site's distribution."""

    name: str
    normal: bool
    vector: bool
    has_position: bool


def entries_of(reading: Reading) -> dict[str, Entries]:
    """Of the observed sites, other than paths that were observed whole."""
    each = ((n, split_entries(s["fn"], s["value"])) for n, s in observed_data(reading).items())
    return {name: own for name, own in each if not isinstance(own.base, LatentSDE)}


@compiled(brief=True)
def _describe(problem: Problem, values: Values) -> dict[str, tuple[jax.Array, Kind, jax.Array]]:
    """For each site: which numbers were observed, its kind, and its data."""
    reading, found = read(problem, values), {}
    for name, own in entries_of(reading).items():
        title = getattr(base := own.base, "kind", type(base).__name__)
        kind = Kind(title, is_normal(base), base.event_dim > 0, has_position(base))
        found[name] = counted(own), kind, reading.sites[name]["value"]
    return found


class Numbers(NamedTuple):
    """The arrays have an entry for each number, missing ones too."""

    shapes: dict[str, tuple[int, ...]]
    data_shapes: dict[str, tuple[int, ...]]
    kinds: dict[str, Kind]
    site: np.ndarray  # by its place among the ``shapes``
    path: np.ndarray  # by its place in the structure
    trial: np.ndarray
    begin: np.ndarray  # the stop of the first state that it reads
    stop: np.ndarray  # of the last
    real: np.ndarray  # it is not padding
    seen: np.ndarray

    def gather(self, parts: Mapping[str, np.ndarray], rank: int = 0) -> np.ndarray:
        """Arrays that have ``rank`` axes before their site's shape. Absent sites get zeros."""
        lead = next(iter(parts.values())).shape[:rank] if parts else ()
        each = (np.broadcast_to(parts.get(n, 0), lead + shape) for n, shape in self.shapes.items())
        return np.concatenate(
            [np.zeros((*lead, 0), bool), *(a.reshape(*lead, -1) for a in each)], -1
        )

    def split(self, numbers: np.ndarray) -> dict[str, np.ndarray]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()], dtype=int)
        parts = zip(self.shapes.items(), np.split(numbers, ends, -1), strict=False)
        return {name: part.reshape(*part.shape[:-1], *shape) for (name, shape), part in parts}

    def like_data(self, parts: Mapping[str, np.ndarray], rank: int = 0) -> dict[str, np.ndarray]:
        """Without the axes of length one that a distribution has and its data lack."""
        shapes = {name: own.shape[:rank] + self.data_shapes[name] for name, own in parts.items()}
        return {
            n: a.reshape(shapes[n]) if a.size == math.prod(shapes[n]) else a
            for n, a in parts.items()
        }

    @property
    def normal_sites(self) -> list[str]:
        return [name for name, kind in self.kinds.items() if kind.normal]

    @property
    def normal(self) -> np.ndarray:
        return np.array([kind.normal for kind in self.kinds.values()], bool)[self.site]

    def name_of(self, flags: np.ndarray) -> tuple[str, tuple[int, ...]]:
        """The site and the index of the first number that is flagged."""
        name, own = next((name, own) for name, own in self.split(flags).items() if own.any())
        return name, tuple(map(int, np.argwhere(own)[0]))


def _spread(labels: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """Labels on the leading axes of a site, for each of its numbers."""
    labels = np.asarray(labels)
    return np.broadcast_to(
        labels.reshape(labels.shape + (1,) * (len(shape) - labels.ndim)), shape
    ).ravel()


def numbers_of(setting: Setting) -> Numbers:
    problem, valid = setting.problem, jax.device_get(setting.fit.facts["valid"])
    found, structure = jax.device_get(_describe(problem, setting.values)), problem.structure
    terms = [term for term in structure.terms if term.name in found]
    shapes = {term.name: found[term.name][0].shape for term in terms}
    places = {}
    for number, path in enumerate(structure.paths):
        names = tuple(term.name for term in terms if term.paths[-1:] == (path.name,))
        for name, labels in spans(problem, setting.values, path, names).items() if names else ():
            first, last = (_spread(own, shapes[name]) for own in labels)
            owners = _spread(problem.layout.owners.get(name, path.points), shapes[name])
            trial = np.where(last < 0, owners % path.points, last) // path.size
            stops = (np.where(last < 0, 0, own - trial * path.size + 1) for own in (first, last))
            real = True if valid[path.name] is None else np.append(valid[path.name], True)[last]
            places[name] = number, trial, *stops, real
    columns = [[np.zeros(0, kind)] for kind in (*(np.int32,) * 5, bool)]
    for site, (name, shape) in enumerate(shapes.items()):
        trial = _spread(problem.layout.trials.get(name, 0), shape) % structure.paths[0].trials
        for column, own in zip(
            columns, (site, *places.get(name, (0, trial, 0, 0, True))), strict=True
        ):
            column.append(np.broadcast_to(own, math.prod(shape)).astype(column[0].dtype))
    data_shapes = {name: np.shape(found[name][2]) for name in shapes}
    kinds = {name: found[name][1] for name in shapes}
    numbers = Numbers(shapes, data_shapes, kinds, *map(np.concatenate, columns), np.zeros(0))  # type: ignore[call-arg]
    return numbers._replace(seen=numbers.gather({n: found[n][0] for n in shapes}) & numbers.real)


def time_flags(setting: Setting, numbers: Numbers, path: Path) -> np.ndarray:
    """``(T, B)`` flags for the grid points that a horizon counts: the given times, and any others
    that have data."""
    kept = [own for m in path.members if (own := setting.fit.facts["kept"].get(m.name)) is not None]
    flags = np.full((path.size, path.trials), not kept)
    for own in map(np.asarray, kept):
        own = np.broadcast_to(own, (*path.batch_shape, own.shape[-1])).reshape(path.trials, -1)
        flags[own.T, np.arange(path.trials)] = True
    own = (
        numbers.seen
        & (numbers.path == setting.problem.structure.paths.index(path))
        & (numbers.stop > 0)
    )
    flags[numbers.stop[own] - 1, numbers.trial[own]] = True
    return flags
