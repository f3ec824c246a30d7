"""Carrying a swarm of particles over a few grid points, and keeping it at each."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jax import compiled
from .._model import Problem
from .filter import (
    Noise,
    Swarm,
    advance,
    draws_at,
    first_swarm,
    has_several_states,
    reweighed,
    seen_by,
)
from .linearisation import Twist, prior_twist
from .state_space import Lanes, StateSpace


class Leg(NamedTuple):
    """For each of its grid points: the step out of it."""

    times: Array
    twists: Twist
    shares: Array
    noise: Noise


class Relay(NamedTuple):
    """For each grid point: a swarm that takes over in the rows that are ``flagged``."""

    swarms: Swarm
    flagged: Array


class Track(NamedTuple):
    """For each grid point of a leg."""

    swarms: Swarm  # as they arrive
    seen: Array  # each particle's log-likelihood of the data there
    increments: Array  # their running sum estimates the log-likelihood so far
    parents: Array  # of the next swarm


@compiled("name", "count", brief=True)
def set_out(
    problem: Problem,
    lanes: Lanes,
    twist: Twist,
    blind: Array,
    weights: Array,
    share: Array,
    noise: Noise,
    *,
    name: str,
    count: int,
) -> Swarm:
    """The particles at the first grid point. ``weights`` are those of the bank.

    If ``blind``, they follow the first state's prior in place of the ``twist``.
    """
    model = StateSpace(problem, name, lanes)
    twist = jax.tree.map(lambda *both: jnp.where(blind, *both), prior_twist(model), twist)
    draws = draws_at(noise, noise.places[-1], model.path.dim, count, model.rows)
    return first_swarm(model, twist, weights, share, draws)


@compiled("name", hot=True, large=has_several_states)
def carry(
    problem: Problem, lanes: Lanes, swarm: Swarm, leg: Leg, relay: Relay | None, *, name: str
) -> tuple[Swarm, Track]:
    """With a ``relay``, the particles ignore the data."""
    model, count = StateSpace(problem, name, lanes), len(swarm.weights)
    may_resample = not model.path.determined  # copies of a particle would never part

    def step(
        arrived: Swarm, scanned: tuple[Array, Twist, Array, Array, Relay | None]
    ) -> tuple[Swarm, Track]:
        (time, twist, share, place, relay), swarm = scanned, arrived
        if relay is not None:
            swarm = jax.tree.map(lambda *both: jnp.where(relay.flagged, *both), relay.swarms, swarm)
        seen, mean, root = seen_by(model, time, swarm)
        seen = seen if relay is None else jnp.zeros_like(seen)
        weights, increment = reweighed(swarm.weights, seen - swarm.excess)
        draws = draws_at(leg.noise, place, model.num_noises, count, model.rows)
        # On a lattice, a particle's choice would decide its next, and half of them choose each way.
        choices = jax.lax.dynamic_slice_in_dim(leg.noise.uniforms, place[0], weights.size)
        draws = draws._replace(choices=choices.reshape(weights.shape).astype(float))
        moved, parents, _ = advance(
            weights, swarm.members, (mean, root), twist, share, draws, may_resample
        )
        return moved, Track(arrived, seen, increment, parents)

    return jax.lax.scan(step, swarm, (*leg[:3], leg.noise.places[:-1], relay))
