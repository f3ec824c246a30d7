"""Expected log transition densities, each a D-dimensional integral (the paper's Proposition 1)."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from .._jax import map_chunks, on_shares
from .._model import Path
from ..chain import MAX_UNROLLED, Chain, matmul, previous
from ..chain.linalg import cholesky, invert_lower, log_diagonal, matvec, transpose
from ..distributions import Dynamics, Steps
from .targets import Edge, Target, blocks, join

_HALF_LOG_TAU = 0.5 * math.log(2 * math.pi)
_CHUNK_NODES, _CHUNK_NUMBERS = 2**13, 2**19
_GP_NODES = 2**11  # each has a row of the kernel, and together they should stay in the cache


def linear_steps(
    sde: Dynamics, factor: Callable[[Array], Array] = cholesky
) -> tuple[Array, Array, Array]:
    """For a Gaussian prior: the gain less the identity, the offset and the noise's root."""
    size, dim = sde.event_shape
    if sde.method == "exact":
        change, offset, covariance = sde.exact_steps()

        def flat(array: Array, rank: int) -> Array:
            if array.ndim > rank + 1:
                array = jnp.broadcast_to(array, sde.batch_shape + array.shape[-rank - 1 :])
            return array.reshape(-1, size, *array.shape[-rank:])

        return flat(change, 2), flat(offset, 1), factor(flat(covariance, 2))

    def euler(item: Steps) -> tuple[Array, Array, Array]:
        origin, dt = jnp.zeros(dim), item.dt[0]
        root = sde.noise_root(origin, item)
        root = root * jnp.eye(dim) if root.ndim == 1 else root
        matrix = jax.jacfwd(sde.velocity)(origin, item)
        return dt * matrix, dt * sde.velocity(origin, item), jnp.sqrt(dt) * root

    return jax.vmap(jax.vmap(euler))(sde.items(sde.own_batch_shape()))


def tangent_steps(sde: Dynamics, mean: Array, relaxation: Array) -> tuple[Array, Array, Array]:
    """The same for any drift, linearised at ``mean``. That is exact for a chain without spread."""

    def tangent(before: Array, item: Steps) -> tuple[Array, Array, Array]:
        span, root = relaxation[0] * item.dt[0], sde.noise_root(before, item)
        root = root * jnp.eye(len(before)) if root.ndim == 1 else root
        change = span * jax.lax.stop_gradient(jax.jacfwd(sde.velocity)(before, item))
        offset = span * sde.velocity(before, item) - matvec(change, before)
        return change, offset, jnp.sqrt(relaxation[1] * item.dt[0]) * root

    return jax.vmap(jax.vmap(tangent))(previous(mean), sde.items(sde.batch_shape))


def walk_steps(sde: Dynamics, factor: Array) -> tuple[Array, Array, Array]:
    """The same with no drift, and ``factor`` times the variance of a noise that is constant."""
    change, offset, root = linear_steps(sde)
    return jnp.zeros_like(change), jnp.zeros_like(offset), jnp.sqrt(factor) * root


def expect_linear(
    steps: tuple[Array, Array, Array], chain: Chain, gradient: bool
) -> tuple[Array, Edge | None]:
    change, offset, root = steps
    whiten, matrix = invert_lower(root), jnp.eye(root.shape[-1]) + change
    before = previous(chain.mean)
    residual = matvec(whiten, chain.mean - before - matvec(change, before) - offset)
    mismatch = matmul(whiten, chain.gain - matrix)
    squares = matmul(whiten, chain.scale) ** 2
    squares += matmul(mismatch, previous(chain.covariance, -3)) * mismatch
    value = -0.5 * (jnp.sum(residual**2, -1) + jnp.sum(squares, (-2, -1)))
    value -= log_diagonal(root) + root.shape[-1] * _HALF_LOG_TAU
    if not gradient:
        return value, None
    carried = matmul(whiten, matrix)
    return value, Edge(
        -matvec(transpose(whiten), residual),
        matvec(transpose(carried), residual),
        matmul(transpose(whiten), whiten),
        matmul(transpose(carried), carried),
        -matmul(transpose(whiten), carried),
    )


class Pair(NamedTuple):
    """The variational law of two neighbouring states."""

    before: Array
    mean: Array
    root: Array  # of the earlier state's covariance
    gain: Array
    noise: Array  # the later state's conditional covariance

    def at(self, node: Array) -> tuple[Array, Array]:
        """The earlier state at a node, and the expected increment from there."""
        apply: Callable[[Array, Array], Array] = (
            matvec if len(node) <= MAX_UNROLLED else jnp.matmul
        )  # all nodes in one product
        offset = apply(self.root, node)
        return self.before + offset, self.mean - self.before + apply(self.gain, offset) - offset


def over_edges(
    function: Callable[[Pair, Steps, Array, Array], tuple[PyTree, PyTree]],
    sde: Dynamics,
    path: Path,
    chain: Chain,
    active: Array,
    mesh: Mesh | None,
    then: Callable[[PyTree, Array], PyTree] = lambda each, active: each,
) -> tuple[PyTree, PyTree]:
    """Apply ``function(pairs, items, nodes, counted)`` to cache-sized chunks of all transitions.

    It returns results for each transition, which go through ``then`` by whole trials, and a total.
    """
    rule = path.drift_rule
    assert rule is not None

    def chunk(rows: PyTree, fresh: Array) -> tuple[PyTree, PyTree]:
        before, covariance, (mean, gain, scale), items, index, active = rows
        noise = matmul(scale, transpose(scale))
        pairs = Pair(before, mean, cholesky(covariance), gain, noise)
        nodes = rule.nodes(rule.table()[0], index)  # type: ignore[arg-type]
        return function(pairs, items, nodes, fresh & active)

    nodes = _GP_NODES if path.gp else _CHUNK_NODES
    most = min(nodes // rule.total, _CHUNK_NUMBERS // (path.dim * (rule.total + path.dim)))
    most = _CHUNK_NUMBERS // path.closed_form**2 if rule.kind == "analytic" else most

    def trials(rows: PyTree, real: Array) -> tuple[PyTree, PyTree]:
        chain, items, index, active = rows
        earlier = previous(chain.mean), previous(chain.covariance, -3)
        rows = (*earlier, chain[:3], items, index, active & real[:, None])
        flat = jax.tree.map(lambda a: a.reshape(active.size, *a.shape[2:]), rows)
        each, total = map_chunks(chunk, flat, max(most, 16))
        each = jax.tree.map(lambda a: a.reshape(*active.shape, *a.shape[1:]), each)
        return then(each, active), total

    index = jnp.arange(path.points).reshape(active.shape)
    return on_shares(mesh, trials, (chain, sde.items(sde.batch_shape), index, active))


def at_nodes(
    function: Callable[[Pair, Steps, Array], PyTree], pairs: Pair, items: Steps, nodes: Array
) -> PyTree:
    """Map ``function(pair, item, node)`` to results of shape ``(K, edges, ...)``."""
    shared = nodes.shape[1] == 1
    over_pairs = jax.vmap(function, (0, 0, None if shared else 0))
    return jax.vmap(over_pairs, (None, None, 0))(pairs, items, nodes[:, 0] if shared else nodes)


def noise_precision(sde: Dynamics, x: Array, item: Steps | None) -> Array:
    root = sde.noise_root(x, item)
    if root.ndim == 1:
        return jnp.eye(len(x)) / root**2
    return matmul(transpose(invert_lower(root)), invert_lower(root))


def _inverse(covariance: Array) -> tuple[Array, Array]:
    root = cholesky(covariance)
    whiten = invert_lower(root)
    return jax.lax.optimization_barrier((matmul(transpose(whiten), whiten), log_diagonal(root)))


@jax.custom_jvp
def _against(covariance: Array, scatter: Array) -> tuple[Array, Array]:
    """tr(C⁻¹ S) and half the log determinant of C, never differentiated through C's factor."""
    precision, log_root = _inverse(covariance)
    return jnp.sum(precision * scatter), log_root


@_against.defjvp
def _against_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (precision, log_root), scatter = _inverse(primals[0]), primals[1]
    pulled = jax.lax.optimization_barrier(matmul(precision, scatter))
    squares = jnp.sum(precision * tangents[1] - matmul(pulled, precision) * tangents[0])
    return (jnp.sum(precision * scatter), log_root), (
        squares,
        0.5 * jnp.sum(precision * tangents[0]),
    )


def at_one_node(
    sde: Dynamics, relaxation: Array, uncertainty: Callable[[Array, Steps], Array] | None = None
) -> Callable[[Pair, Steps, Array], Array]:
    """The integrand. ``uncertainty(x, item)`` is tr(Σ⁻¹ Cov f(x)) of a random drift."""

    def log_density(pair: Pair, item: Steps, node: Array) -> Array:
        x, increment = pair.at(node)
        dt = item.dt[0]
        residual = increment - relaxation[0] * dt * sde.velocity(x, item)
        span = dt * relaxation[1]
        if len(sde.noise_shape) == 2 and not sde.constant_noise:
            scatter = residual[:, None] * residual + pair.noise
            squares, log_root = _against(sde.noise_covariance(x, item), scatter)
        elif (root := sde.noise_root(x, item)).ndim == 1:
            variances = jnp.sum(pair.noise * jnp.eye(len(x)), -1)
            squares, log_root = jnp.sum((residual**2 + variances) / root**2), jnp.log(root).sum()
        else:
            squares = jnp.sum(matvec(invert_lower(root), residual) ** 2)
            squares += jnp.sum(noise_precision(sde, x, item) * pair.noise)
            log_root = log_diagonal(root)
        if uncertainty is not None:
            squares += (relaxation[0] * dt) ** 2 * uncertainty(x, item)
        return -0.5 * squares / span - log_root - len(x) * (0.5 * jnp.log(span) + _HALF_LOG_TAU)

    return log_density


def expect_general(
    log_density: Callable[[Pair, Steps, Array], Array],
    sde: Dynamics,
    path: Path,
    chain: Chain,
    active: Array,
    gradient: bool,
    mesh: Mesh | None,
) -> tuple[Array, Target | None]:
    """Sum ``log_density(pair, item, node)`` over the nodes of the path's rule."""
    assert path.drift_rule is not None
    weights = path.drift_rule.table()[1]

    def chunk(pairs: Pair, items: Steps, nodes: Array, _: Array) -> tuple[PyTree, None]:
        def expectation(pairs: Pair) -> Array:
            return jnp.sum(weights[:, None] * at_nodes(log_density, pairs, items, nodes), 0)

        if not gradient:
            return (expectation(pairs), None), None
        value, pull = jax.vjp(expectation, pairs)
        (by,) = pull(jnp.ones_like(value))
        edge = Edge(by.mean, by.before, *blocks(pairs.root, pairs.gain, by.root, by.gain, by.noise))
        return (value, edge), None

    def joined(each: PyTree, active: Array) -> tuple[Array, Target | None]:
        return each[0], join(each[1], active) if gradient else None

    return over_edges(chunk, sde, path, chain, active, mesh, joined)[0]
