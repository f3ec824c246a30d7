"""Expectations of the terms downstream of a path, taken by running the model on whole paths."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._jax import sum_over
from .._model import (
    Path,
    Problem,
    Resolution,
    Term,
    TermKind,
    Values,
    initial_term,
    readout_of,
    term_entries,
)
from ..chain import Chain, previous, sample
from ..chain.linalg import cholesky, matvec
from .readouts import expect_readout
from .rules import BLOCK_NUMBERS
from .targets import Edge, Target, blocks, join, through_root

Entries = dict[str, Array]


def _by_owner(problem: Problem, term: Term, valid: Values, entries: Array) -> Array:
    """Summed down to the shape of their owners, without those in the padding."""
    owner = problem.layout.owners.get(term.name)
    entries = entries.sum(tuple(range(0 if owner is None else owner.ndim, entries.ndim)))
    if term.resolution == Resolution.TIME and valid[term.paths[0]] is not None:
        entries = jnp.where(jnp.append(valid[term.paths[0]], True)[owner], entries, 0.0)
    return entries


def entries_at(problem: Problem, values: Values, terms: tuple[Term, ...], valid: Values) -> Entries:
    """The ``terms``, with one entry for each of their owners."""
    found = term_entries(problem, values, [term.name for term in terms])
    return {term.name: _by_owner(problem, term, valid, found[term.name]) for term in terms}


def attribute(problem: Problem, path: Path, entries: Entries) -> tuple[Array, Array]:
    """Sum entries into one value for each grid point, ``(B, T)``, and a remainder."""
    sums = jnp.zeros(path.points + 1)
    for name, values in entries.items():
        sums = sums.at[problem.layout.owners.get(name, path.points)].add(values)
    return sums[:-1].reshape(path.trials, path.size), sums[-1]


def _total(entries: Entries) -> Array:
    return sum((values.sum() for values in entries.values()), jnp.zeros(()))


def _weighted(weights: Array, entries: Entries) -> Entries:
    return {
        n: jnp.sum(weights.reshape(-1, *(1,) * (v.ndim - 1)) * v, 0) for n, v in entries.items()
    }


def _block(terms: tuple[Term, ...], *paths: Path) -> int:
    return BLOCK_NUMBERS // (sum(t.size for t in terms) + sum(p.points * p.dim for p in paths))


def expect_quadratic(
    problem: Problem, values: Values, valid: Values, path: Path, chain: Chain
) -> tuple[Entries, Array, Array, Array]:
    """In closed form: the entries at the mean, each point's trace term, slope and precision."""
    terms = problem.structure.terms_of(TermKind.QUADRATIC, path.name)

    # With counts, the first state's density is usually the only such term.
    seen = 1 if [term.name for term in terms] == [initial_term(path.name)] else path.size

    def whole(part: Array) -> Array:
        return jnp.pad(part, [(0, 0), (0, path.size - seen), *[(0, 0)] * (part.ndim - 2)])

    def total(x: Array) -> tuple[Array, Entries]:
        entries = entries_at(problem, {**values, path.name: whole(x)}, terms, valid)
        return _total(entries), entries

    slope = jax.grad(total, has_aux=True)
    origin = jnp.zeros((path.trials, seen, path.dim))

    def column(direction: Array) -> Array:
        tangent = jnp.broadcast_to(direction, origin.shape)
        return -jax.jvp(lambda x: slope(x)[0], (origin,), (tangent,))[1]

    if path.dim <= max(_block(terms, path._replace(size=seen)), 2):
        precision = jax.vmap(column, out_axes=-1)(jnp.eye(path.dim))
    else:
        precision = jnp.moveaxis(jax.lax.map(jax.checkpoint(column), jnp.eye(path.dim)), 0, -2)
    gradient, entries = slope(chain.mean[:, :seen])
    traces = -0.5 * jnp.sum(precision * chain.covariance[:, :seen], (-2, -1))
    return entries, whole(traces), whole(gradient), whole(precision)


def _expect_by_entry(
    problem: Problem, values: Values, valid: Values, path: Path, chain: Chain, gradient: bool
) -> tuple[Entries, tuple[Array, Array] | None]:
    entries, slopes = {}, []
    for term in problem.structure.terms_of(TermKind.LOCAL, path.name):
        readout, inputs = readout_of(problem, values, path, term)
        assert readout is not None
        finish = functools.partial(_by_owner, problem, term, valid)
        entries[term.name], own = expect_readout(
            readout, inputs, chain, path.rule, finish, gradient
        )
        slopes.append(own)
    return entries, jax.tree.map(lambda *each: sum(each), *slopes)


def expect_local(
    problem: Problem, values: Values, valid: Values, path: Path, chain: Chain, gradient: bool
) -> tuple[Entries, tuple[Array, Array] | None]:
    """By quadrature, with every grid point at its own copy of each node."""
    terms, rule = problem.structure.terms_of(TermKind.LOCAL, path.name), path.rule
    assert rule is not None
    if rule.by_entry:
        return _expect_by_entry(problem, values, valid, path, chain, gradient)
    root = cholesky(chain.covariance)
    index = jnp.arange(path.points).reshape(path.trials, path.size)

    def block(rows: tuple[Array, Array]) -> PyTree:
        nodes = rule.nodes(rows[0], index)

        def total(paths: Array) -> tuple[Array, Entries]:
            at = jax.vmap(lambda x: entries_at(problem, {**values, path.name: x}, terms, valid))
            entries = _weighted(rows[1], at(paths))
            return _total(entries), entries

        paths = chain.mean + matvec(root, nodes)
        if not gradient:
            return total(paths)[1], None
        slopes, entries = jax.grad(total, has_aux=True)(paths)
        return entries, (slopes.sum(0), jnp.sum(slopes[..., None] * nodes[..., None, :], 0))

    entries, slopes = sum_over(
        block, rule.table(), _block(terms, path), differentiated=not gradient
    )
    return entries, None if slopes is None else (slopes[0], -2 * through_root(root, slopes[1]))


def expect_joint(
    problem: Problem, values: Values, valid: Values, chains: dict[str, Chain], gradient: bool
) -> tuple[Entries, dict[str, Target]]:
    """By reparameterised draws of whole paths, for terms that couple times or paths."""
    structure = problem.structure
    terms, rule, paths = structure.terms_of(TermKind.JOINT), structure.joint_rule, structure.paths
    assert rule is not None

    def block(rows: tuple[Array, Array]) -> PyTree:
        def total(chains: dict[str, Chain]) -> tuple[Array, Entries]:
            draws, start = {}, 0
            for path in paths:
                index = jnp.arange(path.points).reshape(path.trials, path.size)
                noise = rule.nodes(rows[0], index)[..., start : start + path.dim]
                draws[path.name] = sample(chains[path.name], noise, parallel=structure.parallel)
                start += path.dim
            at = jax.vmap(lambda draw: entries_at(problem, {**values, **draw}, terms, valid))
            entries = _weighted(rows[1], at(draws))
            return _total(entries), entries

        return jax.grad(total, has_aux=True)(chains)[::-1] if gradient else (total(chains)[1], {})

    most = 8 * _block(terms, *paths)
    entries, slopes = sum_over(block, rule.table(), max(most, 8), differentiated=not gradient)
    targets = {}
    for name, by in slopes.items():
        chain = chains[name]
        root = previous(cholesky(chain.covariance), -3)
        later = jnp.arange(chain.mean.shape[1])[:, None, None] > 0
        parts = blocks(root, chain.gain, None, by.gain * later, through_root(chain.scale, by.scale))
        edges = Edge(by.mean, jnp.zeros_like(by.mean), *parts)
        real = jnp.ones(chain.mean.shape[:2], bool) if valid[name] is None else valid[name]
        targets[name] = join(edges, real)
    return entries, targets
