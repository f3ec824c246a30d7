"""What SING decides about a model before it can read it: grids, and which paths are one."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree
from numpyro.primitives import Messenger

from .._jax import digest
from ..distributions import Answers, Cuts, LatentSDE, dynamics_of, with_dynamics
from .sites import Message


class Member(NamedTuple):
    """A ``latent_sde`` site among the states of a path."""

    name: str
    dim: int
    driven: bool = False  # by another member, through its inputs or its forcing


def joint_name(members: Sequence[Member]) -> str:
    return "+".join(member.name for member in members)


def columns_of(members: Sequence[Member]) -> dict[str, slice]:
    ends = np.cumsum([member.dim for member in members]).tolist()
    return {m.name: slice(end - m.dim, end) for m, end in zip(members, ends, strict=True)}


@dataclasses.dataclass(frozen=True, eq=False)
class Choices:
    """They are constants of compiled code, so that other choices are compiled anew."""

    grids: dict[str, Cuts] = dataclasses.field(default_factory=dict)
    points: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # inducing ones
    revisable: tuple[str, ...] = ()  # the grids that the model leaves to SING
    joined: tuple[tuple[Member, ...], ...] = ()
    euler: bool = False  # a callable diffusion takes Euler steps, as in fits of format 1

    def replace(self, **changes: PyTree) -> Choices:
        return dataclasses.replace(self, **changes)

    @functools.cached_property
    def number(self) -> int:
        names = sorted(self.grids), sorted(self.points), self.revisable, self.joined, self.euler
        return digest([str(names), *jax.tree.leaves((self.grids, self.points))])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Choices) and self.number == other.number

    def __hash__(self) -> int:
        return self.number

    def applied_to(self, model: Callable[..., object]) -> Callable[..., object]:
        answers = self.grids | self.points
        if not (answers or self.euler):
            return model

        @functools.wraps(model, updated=())
        def chosen(*args: object, **kwargs: object) -> object:
            with Answers(None, lambda name, _: copy.deepcopy(answers.get(name))):
                return (_EulerByDefault(model) if self.euler else model)(*args, **kwargs)

        return chosen


class _EulerByDefault(Messenger):
    def process_message(self, msg: Message) -> None:
        if msg.get("infer", {}).get("default_method") and isinstance(msg["fn"], LatentSDE):
            if callable((sde := dynamics_of(msg["fn"])).diffusion):
                with_dynamics(msg["fn"], sde.replace(method="euler"))
