"""Several paths on one grid as the states of one."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, PyTree
from numpyro.distributions import Delta

from ..chain.linalg import matvec
from ._cuts import Cuts
from ._dynamics import Dynamics
from ._exact import padded_root
from ._sde_arguments import Schedule, Steps, read_steps

Drive = Callable[[Array, Array], list[tuple[PyTree, Array | None]]]


@dataclasses.dataclass(frozen=True)
class JointDynamics(Dynamics):
    """Made by ``join_dynamics`` for one trace of a model; it is no pytree.

    A member's step of any method is written as a velocity and a diffusion, like Euler's.

    With ``max_step``, a driven member reads the others as they were at the last given time. A last
    member without noise then keeps a copy of the first ``held`` states from that time.
    """

    members: tuple[Dynamics, ...] = ()
    drive: Drive | None = None  # from (trial, time) and the state: each one's inputs and forcing
    held: int = 0

    @property
    def parts(self) -> tuple[Dynamics, ...]:
        return self.members

    def _split(self, z: Array) -> list[Array]:
        return jnp.split(z, np.cumsum([part.event_shape[1] for part in self.members])[:-1], -1)

    def with_scaffold(self, variances: Array | None) -> Self:
        each = [None] * len(self.members) if variances is None else self._split(variances)
        members = tuple(map(Dynamics.with_scaffold, self.members, each))
        return Dynamics.with_scaffold(self, variances).replace(members=members)

    def known_first(self) -> tuple[Array, Array]:
        flags, values = zip(*(part.known_first() for part in self.members), strict=True)
        return jnp.concatenate(flags, -1), jnp.concatenate(values, -1)

    def first_log_prob(self, z: Array) -> Array:
        return functools.reduce(jnp.add, map(Dynamics.first_log_prob, self.members, self._split(z)))

    def own_rows(self) -> PyTree:
        def rows(part: Dynamics) -> tuple[Steps, list[Array] | None]:
            steps, flow = part.steps._replace(own=part.own_rows(), scaffold=None), None
            if part.method == "exact":
                change, integral, covariance = part.exact_flow()
                flow = [
                    a.reshape(*a.shape[:-2], -1)
                    for a in (change, integral, padded_root(covariance))
                ]
            return steps, flow

        trial = jnp.arange(math.prod(self.batch_shape), dtype=jnp.int32)
        time = jnp.maximum(jnp.arange(self.event_shape[0], dtype=jnp.int32) - 1, 0)[:, None]
        if self.schedule.lengths is not None:  # the padding's rows may hold anything
            time = jnp.where(self.valid[..., None], time, 0)  # type: ignore[index]
        place = (trial.reshape(*self.batch_shape, 1, 1), time) if self.drive else None
        return [rows(part) for part in self.members], place

    def _each(
        self, z: Array, step: Steps
    ) -> Iterator[tuple[Dynamics, Array, Steps, list[Array] | None]]:
        rows, place = step.own
        seen, copies = z, []
        if self.held:
            copy, (steps, _) = z[-self.held :], rows[-1]
            latest = jnp.where(steps.inputs > 0, z[: self.held], copy)
            seen = jnp.concatenate([latest, z[self.held : -self.held]])
            copies = [(steps.inputs, (latest - copy) / steps.dt)]
        driven = self.drive(jnp.concatenate(place), seen) + copies if self.drive else None
        for i, (part, own) in enumerate(zip(self.members, self._split(z), strict=True)):
            steps, flow = rows[i]
            steps = steps._replace(inputs=driven[i][0], forcing=driven[i][1]) if driven else steps
            yield part, own, steps, flow and [a.reshape(len(own), len(own)) for a in flow]

    def velocity(self, z: Array, step: Steps) -> Array:
        def one(part: Dynamics, own: Array, steps: Steps, flow: list[Array] | None) -> Array:
            if flow is None:
                return part.velocity(own, steps) / (step.dt if part.method == "discrete" else 1)
            x, push = part.after_events(own, steps), steps.own[1]
            push = push if steps.forcing is None else push + steps.forcing
            return (x - own + matvec(flow[0], x) + matvec(flow[1], push)) / steps.dt

        return jnp.concatenate([one(*member) for member in self._each(z, step)])

    def diffusion_at(self, z: Array, step: Steps) -> Array:
        def one(part: Dynamics, own: Array, steps: Steps, flow: list[Array] | None) -> Array:
            factor = part.noise_matrix(own, steps) if flow is None else flow[2]
            return factor / jnp.sqrt(step.dt) if part.method in ("exact", "discrete") else factor

        return block_diag(*(one(*member) for member in self._each(z, step)))


def _copies(like: Dynamics, cuts: Cuts, count: int) -> Dynamics:
    """States that only their forcing moves. Their input marks the steps out of a given time."""
    opens = jnp.asarray(cuts.fraction[..., None] == 0, float)
    schedule, start = Schedule(*like.schedule[:3], opens), Delta(jnp.zeros(count), event_dim=1)
    shapes = like.batch_shape, (like.event_shape[0], count), (count, 1)
    laws = lambda x, t, inputs: jnp.zeros_like(x), jnp.zeros((count, 1)), start
    return Dynamics(*laws, schedule, read_steps(schedule), None, (), "euler", *shapes)


def join_dynamics(
    name: str,
    members: Sequence[Dynamics],
    drive: Drive | None,
    cuts: Cuts | None = None,
    drivers: int = 0,
) -> JointDynamics:
    """With ``cuts``, the drive reads the first ``drivers`` states at the given times alone."""
    held = 0 if cuts is None else drivers
    members = (*members, _copies(members[0], cuts, held)) if cuts and held else tuple(members)
    first, dim = members[0], sum(part.event_shape[1] for part in members)
    noises = sum(part.innovation_shape[1] for part in members)
    dt = next((part for part in members if part.method != "discrete"), first).steps.dt
    steps = Steps(first.steps.start, dt, None, None)
    shapes = first.batch_shape, (first.event_shape[0], dim), (dim, noises)
    fields: tuple = None, block_diag, None, Schedule(*first.schedule[:3]), steps, None, (), "euler"
    return JointDynamics(*fields + shapes).replace(
        site=name, members=members, drive=drive, held=held
    )
