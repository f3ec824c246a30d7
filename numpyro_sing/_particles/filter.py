"""The particle filter: the ψ-auxiliary one of Guarniero, Johansen and Lee (2017).

A particle moves by the true step times ψ + c, and is weighted by the true likelihood over ψ + c.
The constant c, a *share* of ψ's mean under the prediction, lets some particles follow the prior,
which bounds the weights and finds tails and second modes. The product is Gaussian in the step's
noise, so the diffusion may be singular or depend on the state.

A random effect is a state that never moves. A particle holds its place in the bank of drawn
effects, and ψ is a function of that too.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import ndtri

from .._jax import compiled, natively, on_cpu
from .._model import Problem
from .algebra import identity, inner, times, transposed
from .linearisation import Twist, Twists, absorb
from .state_space import Lanes, Moment, StateSpace

_LEAST_ESS = 0.5  # of the particles, under which a row sets off resampling
_WORTH_RESAMPLING = 0.8  # rows under this take part, since the work is done for all
_GOLDEN = 0.6180339887  # spaces the particles' uniforms evenly, whatever their number
_RUNAWAY = 1e13  # squared standard deviations from ψ; past it, rounding would invent weight
_TABLE = 2**17  # random numbers at least, which then reach 4.5 standard deviations
_PER_DRAW, _MOST_DRAWS = 8, 32  # particles for each draw that a filter leaves; and those draws
_LOWEST = -1e300  # stands for the log of zero where it has to be subtracted


class Noise(NamedTuple):
    """Shuffled tables of evenly spaced quantiles, and the place at which each step reads them.

    That costs far less than drawing.
    """

    normals: Array
    uniforms: Array
    places: Array  # (T + 1, 2)


@functools.lru_cache(2)
def _tables(size: int) -> tuple[Array, Array]:
    random = np.random.default_rng(0)
    first, second = (np.tile((random.permutation(size) + 0.5) / size, 2) for _ in range(2))
    return jax.device_put((ndtri(first).astype(np.float32), second.astype(np.float32)))


def noise_for(random: np.random.Generator, steps: int, particles: int) -> Noise:
    """For a filter that has so many ``particles`` in all its rows."""
    size = max(_TABLE, 2 ** particles.bit_length())
    return Noise(*_tables(size), random.integers(size, size=(steps + 1, 2), dtype=np.int32))  # type: ignore[arg-type]


class Filtering(NamedTuple):
    """For each row: the log estimate of its likelihood, and a few related draws of its states."""

    increments: Array  # (T, rows), which sum to that estimate
    lookahead: Array  # (T, rows): ψ's guess at the sum of the later ones
    paths: Array  # (T, D, kin, rows)
    members: Array  # the places in the bank of their random effects


class Swarm(NamedTuple):
    """Particles that are yet to meet their data. A weight is ``weights`` over exp ``excess``."""

    states: Array
    members: Array | None  # their places in the bank, if there are random effects
    weights: Array
    excess: Array


def _of_members(array: Array, members: Array | None, axis: int = -2) -> Array:
    """Each particle's entry of an array whose ``axis`` is the bank, and whose next the rows."""
    if members is None or array.shape[axis] == 1:
        return array
    before, bank, rows = array.shape[:axis], *array.shape[axis:][:2]
    flat = array.reshape(*before, bank * rows, *array.shape[axis:][2:])
    index = members * rows + jnp.arange(rows, dtype=jnp.int32)
    return flat.at[(*(slice(None),) * len(before), index)].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )


def _exp(logs: Array) -> Array:
    """Of numbers up to zero, to six digits. XLA vectorises the exponential in float32 alone."""
    return jnp.exp((logs / 8).astype(np.float32)).astype(float) ** 8


def reweighed(weights: Array, log_factors: Array) -> tuple[Array, Array]:
    """The products over their sum, and the log of that sum. What is not finite counts as zero."""
    log_factors = jnp.where((weights > 0) & (jnp.abs(log_factors) < -_LOWEST), log_factors, _LOWEST)
    top = log_factors.max(0)
    products = jnp.where(log_factors > _LOWEST, weights * _exp(log_factors - top), 0.0)
    total = products.sum(0)
    return products * jnp.where(total > 0, 1 / total, 0.0), top + jnp.log(total)


def _running_sums(array: Array) -> Array:
    """``cumsum`` along the first axis, which on a CPU is ten times faster as a plain loop."""

    def loop(array: Array) -> Array:
        return jax.lax.scan(lambda total, row: (total + row,) * 2, jnp.zeros_like(array[0]), array)[
            1
        ]

    return natively(loop, array) if on_cpu() else jnp.cumsum(array, 0)


def ancestors(weights: Array, offsets: Array) -> Array:
    """Systematic resampling of ``(N, rows)`` weights, with an offset in (0, 1) for each row."""
    count, rows = weights.shape
    ends = _running_sums(weights)
    firsts = jnp.floor(ends[:-1] * (count / ends[-1]) + offsets).astype(jnp.int32)
    places = jnp.clip(firsts, 0, count) * rows + np.arange(rows, dtype=np.int32)
    firsts_at = jnp.zeros((count + 1) * rows, jnp.int32).at[places.ravel()]
    marks = firsts_at.add(1, mode="promise_in_bounds", wrap_negative_indices=False)
    return _running_sums(marks[:-rows].reshape(count, rows))


class _Draws(NamedTuple):
    """The random numbers of one step."""

    normals: Array  # (K, N, rows); neighbouring particles mirror each other
    choices: Array  # (N, rows) stratified uniforms, for whether to follow ψ
    offsets: Array  # (rows,), for resampling


def draws_at(noise: Noise, places: Array, width: int, count: int, rows: int) -> _Draws:
    half = (count + 1) // 2
    size = len(noise.normals) // 2
    starts = ((places[0] + int(_GOLDEN * k % 1 * size)) % size for k in range(width))
    normals = jnp.stack(
        [jax.lax.dynamic_slice_in_dim(noise.normals, k, half * rows) for k in starts]
    )
    normals = normals.reshape(width, half, 1, rows).astype(float) * np.array([[1.0], [-1.0]])
    uniforms = jax.lax.dynamic_slice_in_dim(noise.uniforms, places[1], 2 * rows).astype(float)
    choices = uniforms[:rows] + (_GOLDEN * np.arange(count) % 1)[:, None]
    choices = jnp.where(choices < 1, choices, choices - 1)
    return _Draws(normals.reshape(width, -1, rows)[:, :count], choices, uniforms[rows:])


def _log_twist(twist: Twist, states: Array) -> tuple[Array, Array]:
    """log ψ, and its gradient."""
    offset = states - twist.centre
    pull = twist.slope - times(twist.precision, offset)
    return twist.level + 0.5 * inner(offset, twist.slope + pull), pull


def advance(
    weights: Array,
    members: Array | None,
    step: tuple[Array, Array],
    twist: Twist,
    share: Array,
    draws: _Draws,
    may_resample: bool,
) -> tuple[Swarm, Array, Array]:
    """Move particles whose ``weights`` sum to one by a ``step``, which is a mean and a root.

    Also returns their ancestors, and the log of the mean of ψ under their prediction.
    """
    (mean, root), count = step, len(weights)
    own = Twist(*(_of_members(part, members) for part in twist))
    spread, log_volume = absorb(own.precision, root)
    log_twist, pull = _log_twist(own, mean)
    shift = times(transposed(spread), pull)
    gain = inner(shift, shift)
    ahead = jnp.where(gain < _RUNAWAY, log_twist + 0.5 * gain + log_volume, jnp.nan)
    guided, total = reweighed(weights, ahead)
    weights = guided + share * weights

    moved = guided / weights, members, mean, root, shift, spread, own
    parents = jnp.broadcast_to(jnp.arange(count, dtype=jnp.int32)[:, None], weights.shape)
    if may_resample:
        evenness = (1 + share) ** 2 / (count * inner(weights, weights))

        def resampled() -> tuple[Array, Array, tuple]:
            due = evenness < _WORTH_RESAMPLING
            chosen = jnp.where(due, ancestors(weights, draws.offsets), parents)
            taken = jax.tree.map(lambda array: _of_members(array, chosen), moved)
            return chosen, jnp.where(due, weights.sum(0) / count, weights), taken

        unchanged, needed = (parents, weights, moved), jnp.any(evenness < _LEAST_ESS)
        parents, weights, moved = jax.lax.cond(needed, resampled, lambda: unchanged)
    follows, members, mean, root, shift, spread, own = moved

    kicks = times(spread, shift + draws.normals), times(root, draws.normals)
    states = mean + jnp.where(draws.choices < follows, *kicks)
    log_twist, log_share = _log_twist(own, states)[0] - total, jnp.log(share)
    weights /= 1 + _exp(-jnp.abs(log_twist - log_share))
    return Swarm(states, members, weights, jnp.maximum(log_twist, log_share)), parents, total


def first_swarm(
    model: StateSpace, twist: Twist, weights: Array, share: Array, draws: _Draws
) -> Swarm:
    """Each member of the bank starts with as many particles."""
    (count, rows), start, members = draws.choices.shape, model.start(), None
    if model.bank > 1:
        numbers = np.repeat(np.arange(model.bank, dtype=np.int32), count // model.bank)
        members = jnp.broadcast_to(numbers[:, None], (count, rows))
    root = identity(twist.precision) * start.spread
    step = _of_members(start.centre, members), _of_members(root, members)
    weights = jnp.broadcast_to(_of_members(weights, members) * (model.bank / count), (count, rows))
    swarm = advance(weights, members, step, twist, share, draws, False)[0]
    by_member = swarm.states.reshape(-1, model.bank, count // model.bank, rows).swapaxes(1, 2)
    ratio = model.first_log_ratio(start, by_member).swapaxes(0, 1).reshape(count, rows)
    return swarm._replace(excess=swarm.excess - ratio)


def seen_by(model: StateSpace, time: Array, swarm: Swarm) -> Moment:
    """A root that all of a row's particles share is given once."""
    row = model.row(time)
    row = row._replace(own=[_of_members(part, swarm.members, 0) for part in row.own])
    found = model.at(row, swarm.states)
    shared = not (model.noise_varies or model.noise_is_own)
    return found._replace(root=found.root[:, :, :1]) if shared else found


def kin_of(particles: int) -> int:
    """The related draws that a filter leaves."""
    return int(np.clip(particles // _PER_DRAW, 1, _MOST_DRAWS))


def _trace_back(last: Array, states: Array, parents: Array) -> Array:
    """The lines of ancestors of each row's ``last`` particles."""

    def back(index: Array, parents: Array) -> tuple[Array, Array]:
        index = jnp.take_along_axis(parents, index, 0, mode="promise_in_bounds")
        return index, index

    line = jax.lax.scan(back, last, parents, reverse=True)[1]
    return jnp.take_along_axis(states, line[:, None].astype(jnp.int32), 2, mode="promise_in_bounds")


def has_several_states(problem: Problem) -> bool:
    return any(path.dim > 1 for path in problem.structure.paths)


@compiled("name", "count", hot=True, large=has_several_states)
def run_filter(
    problem: Problem,
    lanes: Lanes,
    twists: Twists,
    weights: Array,
    share: Array,
    noise: Noise,
    *,
    name: str,
    count: int,
) -> Filtering:
    """One filter of ``count`` particles for each row. Its estimate is unbiased.

    ``weights`` are those of the bank, ``(bank, rows)``, and sum to one.
    """
    model = StateSpace(problem, name, lanes)
    path = model.path

    def step(swarm: Swarm, scanned: tuple[Array, Array, Twist]) -> tuple[Swarm, tuple[Array, ...]]:
        (time, place, twist), members = scanned, swarm.members
        seen, mean, root = seen_by(model, time, swarm)
        weights, increment = reweighed(swarm.weights, seen - swarm.excess)
        draws = draws_at(noise, place, model.num_noises, count, model.rows)
        moved, parents, total = advance(weights, members, (mean, root), twist, share, draws, True)
        return moved, (swarm.states, parents.astype(np.min_scalar_type(count)), increment, total)

    draws = draws_at(noise, noise.places[-1], path.dim, count, model.rows)
    first = first_swarm(model, twists.first, weights, share, draws)
    scanned = jnp.arange(path.size, dtype=jnp.int32), noise.places[:-1], twists.later
    last, history = jax.lax.scan(step, first, scanned)

    # The last step has moved nothing, under a twist of one, and so has kept the weights.
    (states, parents, increments, totals), ends = history, _running_sums(last.weights)
    places = (draws.offsets + np.arange(kin := kin_of(count))[:, None] / kin) % 1 * ends[-1]
    chosen = jnp.sum(ends[:-1, None] < places, 0, jnp.int32)
    drawn = _trace_back(chosen.astype(parents.dtype), states, parents)
    members = 0 * chosen if last.members is None else _of_members(last.members, chosen)
    return Filtering(increments, totals, drawn, members)
