"""A model bound to its arguments."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .arguments import Arguments
from .choices import Choices
from .recorder import ModelTrace
from .structure import Structure

Values = dict[str, PyTree]


@jax.tree_util.register_static
class Program:
    """A model's traced program, what was chosen for it, and its compiled functions.

    Only what must run Python again uses ``model`` and ``arguments``, which are the user's own.
    """

    # With slots, ``contents`` of a frozen model does not look into the fit that it came from.
    __slots__ = (
        "__weakref__ traces choices identity compiled model arguments appearance verdict".split()
    )
    model: Callable[..., object]
    arguments: Arguments  # without the data
    appearance: tuple[int, int]  # digests of what those two referred to when they were bound

    def __init__(self, traces: tuple[ModelTrace, ...], choices: Choices, identity: int = 0) -> None:
        self.traces, self.choices, self.identity = traces, choices, identity
        self.compiled: dict[Hashable, Any] = {}
        self.verdict = (-1, True)  # the model's digest when last checked, and if it was unchanged

    @property
    def constants(self) -> list[np.ndarray]:
        """The arrays that the model closes over."""
        return self.traces[0].constants


class Layout(NamedTuple):
    """Where the terms meet the paths, for one set of data.

    ``owners`` gives, for the leading axes of each term, the flat grid point that an entry reads, or
    the number of points if there is none. ``rows`` is its inverse for each ``Summand`` of a path:
    ``(points, K)`` flat rows, padded with -1.
    """

    owners: dict[str, Array | np.ndarray]
    rows: dict[str, Sequence[Array | np.ndarray]]
    consulted: PyTree = None  # the ``stamp`` of the arguments that these were derived from
    data: PyTree = None  # that of all the arguments
    # For the paths that need one, as ``Dynamics.with_scaffold`` takes it, and for exact readings.
    scaffolds: dict[str, PyTree] = {}
    slack: ArrayLike = np.False_  # whether any of those is more than a floor
    trials: dict[
        str, Array
    ] = {}  # for terms that read random effects and no path: each entry's trial


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """What every compiled function takes first.

    ``relaxation`` multiplies a nonlinear path's drift and its noise variance, and ``penalty`` the
    factors that read no path. They differ from one only while a start is sought. While
    ``holding``, a search leaves alone the ``param`` sites that priors read.
    """

    program: Program
    data: list[Array]
    structure: Structure = Structure((), (), (), None)
    layout: Layout = Layout({}, {})
    relaxation: Any = dataclasses.field(default_factory=lambda: np.ones(2))
    penalty: ArrayLike = np.float64(1.0)
    holding: ArrayLike = np.False_

    def replace(self, **changes: PyTree) -> Problem:
        return dataclasses.replace(self, **changes)

    def as_stated(self) -> Problem:
        """Without what only a search is meant to see."""
        return self.replace(penalty=np.float64(1.0), holding=np.False_)
