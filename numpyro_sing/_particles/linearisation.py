"""The linear Gaussian model that is nearest to a path's true one, under given marginals.

Its likelihood of the data from each time on is the *twist* ψ, which guides the particles, and its
evidence is a smooth *surrogate* for the likelihood. A poor twist adds noise, but never bias.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jax import compiled
from .._model import Problem
from .algebra import identity, inner, positive_root, product, square, times, transposed, whitener
from .quadratics import hessian_entries, stencil
from .state_space import Lanes, StateSpace

_FLOOR = 1e-5  # of a state's scale: the least spread of nodes whose differences keep six digits
# Of a mean in one pass: so many standard deviations, plus this share of the state's scale.
_REACH, _SCALE_REACH = 3.0, 0.1
_ROUNDING = 1e-12  # of the log-likelihood's terms, which cancel: what rounding may add to their sum
_WALL = 5.0  # nats under the lowest other node, for one at which the model is not finite


class Marginals(NamedTuple):
    """``(T, D, bank, rows)`` means and ``(T, D, D, bank, rows)`` covariances."""

    mean: Array
    covariance: Array


class Twist(NamedTuple):
    """log ψ(x) = level + slope·u - u·precision·u / 2, with u = x - centre; laid out likewise."""

    level: Array
    slope: Array
    precision: Array
    centre: Array


class Twists(NamedTuple):
    first: Twist  # of the first state
    later: Twist  # at each time, that of the next state; after the last, it is one


class Linearisation(NamedTuple):
    twists: Twists
    marginals: Marginals  # those of the linear model, at which to linearise next
    evidence: Array  # (bank, rows), given the random effects
    overreach: Array  # the part of it that may be rounding, or lies past where the lines hold
    priors: Array  # (bank, rows), of the random effects
    rest: Array  # (lanes,): the log density that belongs to no trial


class _Line(NamedTuple):
    """One time of the linear model: its log-likelihood, as in ``Twist``, and the step out of it.

    The next state is ``mean + gain u + root ε``.
    """

    level: Array
    slope: Array
    precision: Array
    gain: Array
    mean: Array
    root: Array


_Pair = tuple[Array, Array]
_Seen = _Pair  # the slope and the precision of one time's log-likelihood


class _Step(NamedTuple):
    """Given all the data, the next offset from the centre is ``gain u + miss + spread ε``."""

    gain: Array
    miss: Array
    spread: Array


def absorb(precision: Array, root: Array) -> tuple[Array, Array]:
    """A root of the step's covariance once ψ has multiplied its density, and the log of its
    determinant over that of ``root``. It may be singular."""
    seen = product(transposed(root), product(precision, root))
    whiten, log_volume = whitener(identity(seen) + seen)
    return product(root, transposed(whiten)), log_volume


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0.0)


def _coefficients(values: Array, dim: int) -> Array:
    """Of the quadratic through ``values`` at the stencil, which is their first axis."""
    projection = stencil(dim).projection
    if dim > 1:
        return jnp.tensordot(projection, values, 1)
    return jnp.sum(projection.reshape(*projection.shape, *(1,) * (values.ndim - 1)) * values, 1)


def _nodes(mean: Array, covariance: Array, scale: Array) -> tuple[Array, Array]:
    """The stencil's states ``(n, D, ...)``, and the map from a state's offset to its node."""
    floor = (_FLOOR * scale)[:, None, None, None] ** 2 + _FLOOR**2 * covariance
    covariance = covariance + identity(covariance) * floor
    whiten = whitener(covariance)[0]
    root = product(covariance, transposed(whiten))
    nodes = jnp.asarray(stencil(len(mean)).nodes[..., None, None])
    return mean + jnp.moveaxis(product(root, transposed(nodes)), 1, 0), whiten


def _stand_in(values: Array, whiten: Array) -> tuple[Array, Array, Array]:
    """The level, slope and precision of a concave quadratic for a log density at the nodes."""
    dim, sound = len(whiten), jnp.isfinite(values)
    lowest = _finite(jnp.where(sound, values, jnp.inf).min(0))
    found = _coefficients(jnp.where(sound, values - lowest, -_WALL), dim)
    number, factor = hessian_entries(dim)
    root = positive_root(-found[number] * factor[..., None, None])
    level = lowest + found[0] + 0.5 * (root**2).sum((0, 1))
    # Across a cliff, as where a scale vanishes, the quadratic can rise far over every node.
    level = jnp.minimum(level, jnp.where(sound, values, lowest).max(0) + _WALL)
    back = transposed(whiten)
    return level, times(back, found[1 : dim + 1]), square(product(back, root))


def _line(model: StateSpace, time: Array, here: Marginals, scale: Array, first: Array) -> _Line:
    """``first`` is what the first state's prior adds at the nodes of time zero."""
    states, whiten = _nodes(*here, scale)
    dim, found = len(whiten), jax.vmap(model.at, (None, 0))(model.row(time), states)
    stand_in = _stand_in(found.log_likelihood + jnp.where(time == 0, first, 0.0), whiten)
    moves = transposed(_coefficients(_finite(found.mean - found.mean[0]), dim))
    roots = _finite(found.root if model.noise_varies else found.root[:1])
    noise = jax.vmap(square)(roots).mean(0)
    if not model.path.linear:  # what the line misses counts as noise, or the twist is too sure
        noise += square(moves[:, dim + 1 :])
    gain = product(moves[:, 1 : dim + 1], whiten)
    return _Line(*stand_in, gain, _finite(found.mean[0]) + moves[:, 0], positive_root(noise))


def _back(ahead: Twist, line: _Line, centre: Array) -> tuple[Twist, _Step]:
    """From ψ of the next time: what it says of this state, and the step as all the data make it."""
    spread, log_volume = absorb(ahead.precision, line.root)
    miss = line.mean - ahead.centre
    lost, pull = product(ahead.precision, spread), ahead.slope - times(ahead.precision, miss)
    shift, held = times(transposed(spread), pull), product(transposed(lost), line.gain)
    level = ahead.level + 0.5 * (inner(miss, ahead.slope + pull) + inner(shift, shift)) + log_volume
    slope = times(transposed(line.gain), pull - times(lost, shift))
    precision = product(transposed(line.gain), product(ahead.precision, line.gain))
    precision -= square(transposed(held))
    step = _Step(line.gain - product(spread, held), miss + times(spread, shift), spread)
    return Twist(level, slope, 0.5 * (precision + transposed(precision)), centre), step


def _towards(
    old: Marginals, offset: Array, covariance: Array, scale: Array, seen: _Seen
) -> tuple[Marginals, Array]:
    """As far as the linear model can be trusted, and the log-likelihood that it promises beyond."""
    variance = (old.covariance * identity(covariance)).sum(1)
    reach = _REACH * jnp.sqrt(variance) + _SCALE_REACH * scale[:, None, None]
    share = 1 / jnp.maximum((jnp.abs(offset) / reach).max(0), 1.0)
    beyond = (1 - share) * inner(offset, seen[0] - 0.5 * (1 + share) * times(seen[1], offset))
    moved = Marginals(
        old.mean + _finite(share * offset),
        old.covariance + _finite(share * (covariance - old.covariance)),
    )
    return moved, jnp.maximum(_finite(beyond), 0.0)


def prior_twist(model: StateSpace) -> Twist:
    """Under it, first states follow their prior, rather than the wider normals of ``start``."""
    start = model.start()
    scale = jnp.where(start.spread > 0, start.spread, 1.0) / model.path.dim**0.5
    covariance = identity(scale[None] * scale[:, None]) * scale**2
    states, whiten = _nodes(start.centre, covariance, jnp.zeros(model.path.dim))
    stand_in = _stand_in(model.first_log_ratio(start, transposed(states)), whiten)
    return Twist._make((*map(_finite, stand_in), start.centre))


def _at_the_only_path(
    model: StateSpace, first: Array, reach: Array
) -> tuple[Twists, Marginals, Array, Array]:
    """Marginals without any spread have one node, and the likelihood there is the whole twist."""

    def step(past: _Pair, time: Array) -> tuple[_Pair, _Pair]:
        found = model.at(model.row(time), past[0])
        seen = past[1] + found.log_likelihood
        return (found.mean, seen), (past[0], seen)

    times = jnp.arange(model.path.size, dtype=jnp.int32)
    (_, total), (mean, seen) = jax.lax.scan(step, (first, jnp.zeros(first.shape[1:])), times)
    mean, zero = _finite(mean), jnp.zeros((len(mean), len(first), *first.shape))
    within = seen[jnp.minimum(reach, len(seen) - 1)]
    ahead, whole = (
        jnp.where(jnp.isfinite(within), level, -jnp.inf) for level in (within - seen, within)
    )
    ahead = jnp.where(times[:, None, None] < reach, ahead, 0.0)
    twists = Twists(Twist(whole, zero[0, 0], zero[0], mean[0]), Twist(ahead, 0 * mean, zero, mean))
    return twists, Marginals(mean, zero), total, jnp.zeros_like(total)


@compiled("name", hot=True)
def linearise(
    problem: Problem, lanes: Lanes, marginals: Marginals, scale: Array, reach: Array, *, name: str
) -> Linearisation:
    """One pass for the path of this ``name``. ``scale`` is each state's extent over all the data.

    The twist looks as far as the grid point ``reach``, and from there on to the next observation.
    """
    model, (mean, covariance) = StateSpace(problem, name, lanes), marginals
    start, outside = model.start(), model.outside(name == problem.structure.paths[0].name)
    if model.path.determined:
        return Linearisation(*_at_the_only_path(model, start.centre, reach), *outside)
    states = _nodes(mean[0], covariance[0], scale)[0]
    first = model.first_log_ratio(start, transposed(states))

    def back(
        ahead: Twist, scanned: tuple[Array, Marginals]
    ) -> tuple[Twist, tuple[Twist, _Step, _Seen, Array]]:
        line = _line(model, *scanned, scale, first)
        later, step = _back(ahead, line, scanned[1].mean)
        cut = (scanned[0] == reach) | ((scanned[0] > reach) & (line.slope != 0).any(0))
        kept = jnp.where(cut, 0.0, 1.0)
        here = (own + kept * part for own, part in zip(line[:3], later, strict=False))
        size = jnp.abs(line.level) + (line.precision * scanned[1].covariance).sum((0, 1))
        return Twist(*here, later.centre), (Twist(*map(_finite, ahead)), step, line[1:3], size)  # type: ignore[call-arg]

    def forward(
        state: tuple[Array, Array], scanned: tuple[_Step, _Seen, Marginals]
    ) -> tuple[tuple[Array, Array], tuple[Marginals, Array]]:
        (gain, miss, spread), seen, old = scanned
        carried = product(gain, product(state[1], transposed(gain))) + square(spread)
        return (times(gain, state[0]) + miss, carried), _towards(old, *state, scale, seen)

    zero = jnp.zeros_like(covariance[0])
    scanned = jnp.arange(len(mean), dtype=jnp.int32), marginals
    nothing = Twist(zero[0, 0], zero[0], zero, mean[-1])
    whole, by_time = jax.lax.scan(back, nothing, scanned, reverse=True)
    later, steps, seen, sizes = by_time
    into = _Line(*nothing[:3], zero, start.centre, identity(zero) * start.spread)
    before, step = _back(whole, into, mean[0])
    moved, beyond = jax.lax.scan(
        forward, (step.miss, square(step.spread)), (steps, seen, marginals)
    )[1]
    overreach = _finite(_ROUNDING * sizes + (0 if problem.structure.gaussian else beyond)).sum(0)
    twists = Twists(Twist(*map(_finite, whole)), later)
    return Linearisation(twists, moved, before.level, overreach, *outside)
