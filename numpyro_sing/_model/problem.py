"""A model bound to its arguments."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .arguments import TRACED, Arguments
from .choices import Choices
from .structure import Structure

Values = dict[str, Any]


@jax.tree_util.register_static
class Program:
    """A model with those of its arguments that are not traced, and its compiled functions."""

    def __init__(
        self, model: Callable[..., Any], arguments: Arguments, choices: Choices, identity: int = 0
    ) -> None:
        self.model, self.choices, self.identity = model, choices, identity
        self._tree, self._leaves = arguments.tree, arguments.leaves
        self.compiled: dict[Any, Any] = {}
        self.constants: list[np.ndarray] = []  # the arrays that the model's density closes over

    def arguments(self, data: list[Array]) -> tuple[tuple, dict]:
        traced = iter(data)
        leaves = [next(traced) if leaf is TRACED else leaf for leaf in self._leaves]
        return jax.tree.unflatten(self._tree, leaves)


class Layout(NamedTuple):
    """Where the terms meet the paths, for one set of data.

    ``owners`` gives, for the leading axes of each term, the flat grid point that an entry reads, or
    the number of points if there is none. ``rows`` is its inverse for each ``Summand`` of a path:
    ``(points, K)`` flat rows, padded with -1.
    """

    owners: dict[str, Any]
    rows: dict[str, list[Any]]
    consulted: Any = None  # the ``stamp`` of the arguments that these were derived from
    data: Any = None  # that of all the arguments
    scaffolds: dict[str, Any] = {}  # for the paths that need one: see ``Dynamics.with_scaffold``
    slack: Any = np.False_  # whether any of those is more than a floor
    trials: dict[
        str, Any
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
    penalty: Any = np.float64(1.0)
    holding: Any = np.False_

    def replace(self, **changes: Any) -> Problem:
        return dataclasses.replace(self, **changes)

    def call_model(self) -> Any:
        args, kwargs = self.program.arguments(self.data)
        return self.program.choices.applied_to(self.program.model)(*args, **kwargs)
