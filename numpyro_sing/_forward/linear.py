"""The coefficients of a linear Gaussian model, by differentiating it.

They are for offsets from a centre. Derivatives are along a last axis: first those in a trial's
states, and then those in its random effects.
"""

from __future__ import annotations

import enum
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._bound import linear_steps
from .._jax import compiled
from .._model import (
    Path,
    PathKind,
    Problem,
    Site,
    Values,
    term_entries,
    whole_entries,
    with_effects,
)
from ..chain import previous
from ..chain.linalg import matvec
from ..distributions import (
    Dynamics,
    NormalForm,
    Steps,
    normal_form,
    padded_root,
    present,
    split_entries,
)
from .simulation import reading_at

_Tree = TypeVar("_Tree")


class View(enum.Enum):
    """What each component of a vector is given."""

    IN_ORDER = enum.auto()  # the earlier ones
    ALONE = enum.auto()
    HELD_OUT = enum.auto()  # all that are not hidden


class Centre(NamedTuple):
    """``values`` have a leading axis of lanes, and so has all that is found from them."""

    values: Values
    states: Array  # (B, T, D)
    effects: Array  # (B, k)


class Coefficients(NamedTuple):
    """Each is a value at the centre, and its derivatives."""

    moves: tuple[Array, Array]  # (B, T, D): the mean of a state given the last, less its centre
    roots: Array  # of the steps' noise
    first: tuple[Array, Array]  # (B, D): the slope of the first state's log density
    known: tuple[Array, Array]  # the value of a first state that is known, less its centre
    is_known: Array
    prior: tuple[Array, Array]  # (B, k): the slope of the effects' log prior
    factors: tuple[Array, Array]  # (B, T, D): that of the terms which are no normal data


def _path(problem: Problem, name: str) -> Path:
    return next(path for path in problem.structure.paths if path.name == name)


def _with_slopes(
    function: Callable[[Array, Array], _Tree], states: Array, effects: Array, width: int = 1
) -> tuple[_Tree, _Tree]:
    """Entries may read up to ``width`` neighbouring grid points. The derivatives in the state at
    point t then come at place ``t % width`` among so many blocks."""
    size, dim = states.shape[1:]

    def moved(shift: Array) -> tuple[_Tree, _Tree]:
        own = shift[: width * dim].reshape(width, dim)[np.arange(size) % width]
        return (function(states + own, effects + shift[width * dim :]),) * 2

    return jax.jacfwd(moved, has_aux=True)(jnp.zeros(width * dim + effects.shape[1]))[::-1]


def _steps(sde: Dynamics, path: Path, earlier: Array) -> tuple[Array, Array]:
    if path.kind == PathKind.EXACT:
        change, offset, root = linear_steps(sde, padded_root)
        return earlier + matvec(change, earlier) + offset, root

    def one(state: Array, step: Steps) -> tuple[Array, Array]:
        dt = step.dt[0]
        return state + dt * sde.velocity(state, step), jnp.sqrt(dt) * sde.noise_matrix(state, step)

    return jax.vmap(jax.vmap(one))(earlier, sde.items(sde.batch_shape))


@compiled("name", "factors", "priors", brief=True)
def coefficients(
    problem: Problem,
    centre: Centre,
    *,
    name: str,
    factors: tuple[str, ...],
    priors: tuple[str, ...],
) -> Coefficients:
    """``factors`` name the terms that read the path, and ``priors`` those of the effects."""
    path, states = _path(problem, name), centre.states

    def lane(values: Values) -> Coefficients:
        def total(states: Array, effects: Array, names: tuple[str, ...]) -> Array:
            own = with_effects(problem, values, effects)[0] if problem.structure.effects else values
            terms = term_entries(problem, own | {name: states}, names).values()
            return sum(map(jnp.sum, terms), jnp.zeros(()))

        def at(moved: Array, effects: Array) -> tuple[list[Array], list[Array]]:
            sde = reading_at(problem, values, {}, effects).sdes[name]
            mean, roots = _steps(sde, path, previous(moved))
            is_known, value = (a.reshape(path.trials, -1) for a in sde.known_first())
            first = jax.grad(lambda z: sde.first_log_prob(z.reshape(*sde.batch_shape, -1)).sum())
            prior, pull = (
                jax.grad(total, 1)(moved, effects, priors),
                jax.grad(total)(moved, effects, factors),
            )
            return [mean - states, first(moved[:, 0]), value - states[:, 0], prior, pull], [
                roots,
                1.0 * is_known,
            ]

        (found, (roots, is_known)), (slopes, _) = _with_slopes(at, states, centre.effects)
        moves, first, known, prior, pull = zip(found, slopes, strict=True)
        return Coefficients(moves, roots, first, known, is_known > 0, prior, pull)

    return jax.vmap(lane, axis_size=_lanes(centre))(centre.values)


def _lanes(centre: Centre) -> int:
    return max(map(len, jax.tree.leaves(centre.values)), default=1)


@compiled("name", "sites", "width", "view", brief=True)
def normal_forms(
    problem: Problem, centre: Centre, *, name: str, sites: tuple[str, ...], width: int, view: View
) -> dict[str, tuple[NormalForm, Array, Array]]:
    """For each site: its form, the derivatives of its mean, and the weight of its likelihood."""

    def form_of(site: Site) -> NormalForm:
        entries = split_entries(site["fn"], site["value"])
        if view == View.HELD_OUT:
            return normal_form(whole_entries(site), present(entries))
        return normal_form(entries, None if view == View.IN_ORDER else False)

    def lane(values: Values) -> dict[str, tuple[NormalForm, Array, Array]]:
        def at(states: Array, effects: Array) -> dict[str, NormalForm]:
            reading = reading_at(problem, values, {name: states}, effects)
            return {site: form_of(reading.sites[site]) for site in sites}

        forms, slopes = _with_slopes(at, centre.states, centre.effects, width)
        reading, found = reading_at(problem, values, {}, centre.effects), {}
        for site, form in forms.items():
            scale, rank = reading.sites[site]["scale"], reading.sites[site]["fn"].event_dim
            weight = jnp.expand_dims(jnp.asarray(1.0 if scale is None else scale), range(-rank, 0))
            found[site] = (
                form,
                slopes[site].loc - slopes[site].value,
                jnp.broadcast_to(weight, form.loc.shape),
            )
        return found

    return jax.vmap(lane, axis_size=_lanes(centre))(centre.values)
