"""The closed-form posterior of a GP drift's inducing values, given the paths."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from .._model import Path
from ..chain import Chain, matmul, root_and_inverse
from ..chain.linalg import matvec
from ..distributions import Dynamics, Steps
from .gp_closed_forms import closed_form_integrand, closed_form_sums
from .transitions import Pair, at_nodes, at_one_node, noise_precision, over_edges


class Inducing(NamedTuple):
    """A Gaussian over whitened inducing values; ``scale`` is an upper-triangular root."""

    mean: Float[Array, "D M"]
    scale: Float[Array, "DM DM"]

    def divergence(self) -> Array:
        """The KL divergence from the standard normal prior."""
        squares = jnp.sum(self.mean**2) + jnp.sum(self.scale**2) - self.mean.size
        return 0.5 * squares - jnp.log(jnp.diag(self.scale)).sum()


def _weight_varies(sde: Dynamics) -> bool:
    """Whether the precision with which a step measures the GP differs from step to step."""
    return not (sde.is_plain_gp and sde.constant_noise)


def gp_step(sde: Dynamics, x: Array, item: Steps) -> tuple[Array, Array | None, Array]:
    """``Dynamics.gp_call``, with ``None`` for the identity."""
    if not sde.is_plain_gp:
        return sde.gp_call(x, item)
    return jnp.zeros_like(x) if item.forcing is None else item.forcing, None, x


def _seen_by(matrix: Array | None, precision: Array) -> Array:
    return precision if matrix is None else matmul(matmul(matrix.T, precision), matrix)


def gp_statistics(
    sde: Dynamics, path: Path, chain: Chain, active: Array, strength: Array, mesh: Mesh | None
) -> tuple[Array, Array]:
    """The precision ``(D, M, D, M)`` and information ``(D, M)`` that a path adds.

    Only sums over time are formed, as matrix products over the quadrature nodes. Each node's
    basis is whitened first: whitening a sum would magnify its rounding by the square of as much,
    which comes to several nats under a long lengthscale and a large variance.
    """
    assert path.drift_rule is not None
    drift, weights, dim = sde.gp, path.drift_rule.table()[1], sde.gp.dim
    varies, analytic = _weight_varies(sde), path.drift_rule.kind == "analytic"

    def parts(pair: Pair, item: Steps, node: Array) -> tuple[Array, ...]:
        x, increment = pair.at(node)
        (known, matrix, at), precision = gp_step(sde, x, item), noise_precision(sde, x, item)
        pull = jnp.sum(precision * (increment - item.dt * known), -1)
        return at, pull if matrix is None else matvec(matrix.T, pull), _seen_by(matrix, precision)

    def chunk(pairs: Pair, items: Steps, nodes: Array, counted: Array) -> tuple[None, PyTree]:
        if analytic:
            return None, closed_form_sums(sde, pairs, items, counted)
        x, pull, precision = at_nodes(parts, pairs, items, nodes)
        weight = weights[:, None] * counted
        basis = drift.features(x.reshape(-1, x.shape[-1]))
        information = (weight[..., None] * pull).reshape(-1, dim).T @ basis
        duration = (weight * items.dt[:, 0]).reshape(-1, 1)
        if not varies:
            return None, ((duration * basis).T @ basis, information)
        shares = (duration * precision.reshape(-1, dim * dim)).T
        return None, (jnp.einsum("kn,nm,nl->kml", shares, basis, basis), information)

    gram, information = over_edges(chunk, sde, path, chain, active, mesh)[1]
    if analytic:
        gram, information = drift.whitener @ gram @ drift.whitener.T, information @ drift.whitener.T
    if varies:
        gram = gram.reshape(dim, dim, *gram.shape[1:])
    else:
        gram = noise_precision(sde, jnp.zeros(dim), None)[:, :, None, None] * gram
    return strength * gram.transpose(0, 2, 1, 3), strength * information


def best_inducing(precision: Array, information: Array) -> Inducing:
    eye = jnp.eye(information.size)
    scale = root_and_inverse(eye + precision.reshape(eye.shape))[1].T
    return Inducing((scale @ (scale.T @ information.ravel())).reshape(information.shape), scale)


def transition_integrand(
    sde: Dynamics, path: Path, posterior: Inducing | None, relaxation: Array
) -> Callable[..., Array]:
    """A transition's log density at a node, averaged over the drift's posterior if it has one."""
    if (drift := sde.gp) is None:
        return at_one_node(sde, relaxation)
    (dim, count), whitener = drift.whitened.shape, drift.whitener
    excess = -jnp.eye(dim * count)
    if posterior is not None:
        sde = sde.with_gp(dataclasses.replace(drift, whitened=posterior.mean))
        excess += posterior.scale @ posterior.scale.T
    excess = excess.reshape(dim, count, dim, count).transpose(0, 2, 1, 3)
    if not _weight_varies(sde):
        constant = noise_precision(sde, jnp.zeros(dim), None)
        excess = jnp.einsum("de,deml->ml", constant, excess)
    if path.drift_rule and path.drift_rule.kind == "analytic":
        return closed_form_integrand(sde, whitener.T @ excess @ whitener, relaxation)

    def uncertainty(x: Array, item: Steps) -> Array:
        precision, (_, matrix, x) = noise_precision(sde, x, item), gp_step(sde, x, item)
        precision = _seen_by(matrix, precision)
        quadratic = _quadratic_form(excess, drift.features(x))
        quadratic = jnp.sum(precision * quadratic) if quadratic.ndim else quadratic
        return jnp.sum(precision * jnp.eye(dim)) * drift.kernel.diagonal(x) + quadratic

    return at_one_node(sde, relaxation, uncertainty)


def _quadratic_form(matrix: Array, vector: Array) -> Array:
    """``vᵀ A v``. For symmetric A, this form has the right first derivatives at half the cost."""
    if matrix.ndim > 2:
        return jnp.sum((matrix @ vector) * vector, -1)
    held = jax.lax.stop_gradient(vector)
    product = held @ matrix
    return jnp.sum(product * held + 2 * jax.lax.stop_gradient(product) * (vector - held))
