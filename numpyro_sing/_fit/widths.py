"""Choosing the variance of the normal that stands for each reading without noise.

It adds to the variance v that the model gives the reading, given all the others, so it has to be a
tiny share of v. The path misses the reading by about that share of √v, and the gradient comes from
that miss, so it must not be lost to rounding. The same miss tells v.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._bound import Chains, without_rules
from .._jax import compact, compiled
from .._model import Problem, Survey, Term, TermKind, Values, misses, read, widths_of
from ..distributions import padded_root

_SHARE = 1e-8  # of v; or of the readings' own variance, if that is less
_DIGITS = 1e-11  # of a reading's size times √v, which leaves the miss five digits
_SETTLED = 30.0  # a factor by which a width may be off
_IMPOSSIBLE = 1e-18  # v over the readings' variance; no noise that float64 can hold is so small
_SPARE = 0.75  # of its width: a reading that the path fits more closely was fixed without it
_FIXED = (
    "Site '{name}': {what} fixed by a known first state, by steps without noise or by another "
    "reading, so a Delta has no density there. Mark such a reading missing with NaN, or give it or "
    "the path some noise."
)


class _Readings(NamedTuple):
    """Each has the shape of a site's entries."""

    value: np.ndarray
    counted: np.ndarray
    miss: np.ndarray  # of the chain's mean
    variance: np.ndarray  # under the chain
    free: np.ndarray  # flags for those that read a state which is not known


def _terms(problem: Problem) -> list[Term]:
    return [term for term in problem.structure.terms if term.name in widths_of(problem)]


def _pooled(problem: Problem, name: str, array: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """The mean over trials and times, for each column."""
    owners = problem.layout.owners.get(name)
    sizes = array.shape if owners is None else compact(np.asarray(owners)).shape
    axes = tuple(axis for axis, size in enumerate(sizes) if size > 1)
    total = np.sum(np.where(counted, array, 0.0), axes, keepdims=True)
    return np.broadcast_to(total / np.maximum(counted.sum(axes, keepdims=True), 1), array.shape)


def _scales(
    problem: Problem, name: str, value: np.ndarray, counted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The size and the variance of each column's readings."""
    mean = functools.partial(_pooled, problem, name, counted=counted)
    squares, variance = mean(value**2), mean((value - mean(value)) ** 2)
    varies = variance > np.finfo(float).eps ** 1.5 * squares
    return np.sqrt(squares), np.where(varies, variance, np.where(squares > 0, squares, 1.0))


def blank_widths(found: Survey) -> Values:
    """Of the right shapes, for reading the model."""
    facts, terms = found.facts["readings"], found.structure.terms
    return {t.name: np.ones(facts[t.name][1].shape) for t in terms if t.paths and t.name in facts}


def first_widths(problem: Problem, found: Survey) -> Values:
    """Also refuses the readings that no Gaussian path can meet."""
    paths, widths = {path.name: path for path in problem.structure.paths}, {}
    for term in _terms(problem):
        name, path = term.name, paths[term.paths[0]]
        if term.kind == TermKind.JOINT:
            raise ValueError(
                f"Site '{name}': a Delta must read one path at one time. For a total over an "
                "interval, make it a state with `accumulate`. Otherwise give it some noise."
            )
        if term.degree > 2 and not path.bounded:
            raise ValueError(
                f"Site '{name}': a Delta must be linear in the state. Transform the data instead, "
                "as in Delta(x) with log(y) for y = exp(x), or give it some noise."
            )
        if path.determined:
            raise ValueError(_FIXED.format(name=name, what="every reading is"))
        value, counted = jax.device_get(found.facts["readings"][name])
        size, variance = _scales(problem, name, np.broadcast_to(value, counted.shape), counted)
        widths[name] = np.maximum(_SHARE * variance, _DIGITS * size * np.sqrt(variance))
    return widths


@compiled(brief=True)
def _measure(problem: Problem, values: Values, chains: Chains) -> dict[str, _Readings]:
    values, found = values | {name: chain.mean for name, chain in chains.items()}, {}
    reading = read(problem, values)
    for term in _terms(problem):
        (path,), site = term.paths, reading.sites[term.name]
        chain, sde = chains[path], reading.sdes[path]

        def miss(states: Array, name: str = term.name, path: str = path) -> Array:
            own = read(problem, values | {path: states}).sites[name]
            return misses(own["stated"], own["value"])[0]

        along = jax.vmap(jax.linearize(miss, chain.mean)[1], -1, -1)
        unknown = (
            jnp.ones_like(chain.mean)
            .at[:, 0]
            .set(~sde.known_first()[0].reshape(-1, chain.mean.shape[-1]))
        )
        free = jnp.any(along(unknown[..., None] * np.eye(unknown.shape[-1])) != 0, -1)
        missed, counted = misses(site["stated"], site["value"])
        owners, valid = problem.layout.owners.get(term.name), sde.real_points
        if owners is not None and valid is not None:
            real = jnp.append(valid, True)[owners]
            counted &= real.reshape(real.shape + (1,) * (counted.ndim - real.ndim))
        variance = jnp.sum(along(padded_root(chain.covariance)) ** 2, -1)
        value = jnp.broadcast_to(site["value"], counted.shape)
        found[term.name] = _Readings(value, counted, missed, variance, free)  # type: ignore[arg-type]
    return found


def _readings(problem: Problem, values: Values, chains: Chains) -> dict[str, _Readings]:
    if not widths_of(problem):
        return {}
    return jax.device_get(_measure(without_rules(problem), values, chains))


def _refuse_fixed(name: str, flags: np.ndarray) -> None:
    if flags.any():
        index = tuple(int(i) for i in np.argwhere(flags)[0])
        raise ValueError(_FIXED.format(name=name, what=f"the reading at index {index} is"))


def _left_open(problem: Problem, name: str, own: _Readings) -> np.ndarray:
    """v, or for one that varies, its harmonic mean."""
    pull = _pooled(problem, name, (own.miss / widths_of(problem)[name]) ** 2, own.counted)
    return 1 / np.maximum(pull, np.finfo(float).tiny)


def review_widths(problem: Problem, values: Values, chains: Chains) -> Values:
    """Those that these chains ask for, if they are far from the present ones."""
    changes = {}
    for name, own in _readings(problem, values, chains).items():
        _refuse_fixed(name, own.counted & ~own.free)
        size, variance = _scales(problem, name, own.value, own.counted)
        left = np.clip(_left_open(problem, name, own), _IMPOSSIBLE * variance, variance)
        new = np.maximum(_SHARE * left, _DIGITS * size * np.sqrt(left))
        if np.any(np.abs(np.log(new / np.asarray(widths_of(problem)[name]))) > np.log(_SETTLED)):
            changes[name] = new
    return changes


def check_readings(problem: Problem, values: Values, chains: Chains) -> None:
    """At the optimum, a reading that nothing else fixes is met as closely as its width says."""
    for name, own in _readings(problem, values, chains).items():
        squares = (own.miss**2 + own.variance) / np.asarray(widths_of(problem)[name])
        _refuse_fixed(name, own.counted & ((squares < _SPARE) | (squares > 1 / _SPARE)))
        variance = _scales(problem, name, own.value, own.counted)[1]
        lost = own.counted & (_left_open(problem, name, own) < _IMPOSSIBLE * variance)
        _refuse_fixed(name, lost & (np.abs(own.miss) == np.abs(own.miss[lost]).max(initial=0.0)))
