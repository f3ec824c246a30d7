"""The twist ψ: a Gaussian guess at the likelihood of the data from each time on, given the state.

It comes from a backward information filter over the chain's stand-ins for the likelihood, with the
drift linearised under the chain's marginals. A poor twist adds noise, but never bias.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._bound import Chains, expect_local, expect_quadratic, linear_steps
from .._jax import by_trial, compiled, on_cpu, split_trials
from .._model import Path, PathKind, Problem, TermKind, Values, read
from ..chain import MAX_UNROLLED, Chain, matmul, over_batch, previous
from ..chain.linalg import cholesky, invert_lower, matvec, sum_last, symmetrize, transpose
from ..distributions import Dynamics, padded_root

_SIGN_STEPS = 12  # resolve eigenvalues down to a hundredth of the largest
_NODE = 3**0.5  # standard deviations, at which differences match a Gaussian's fourth moment


class Twist(NamedTuple):
    """log ψ(x) = slope·u - u·precision·u / 2, with u = x - centre; each ``(B, T, ...)``."""

    centre: Array
    precision: Array
    slope: Array
    first_precision: Array  # (B, D, D): the chain's own, of the first state
    steps: Any  # exact transitions, as ``linear_steps`` gives them, or None


def stand_ins(problem: Problem, values: Values, path: Path, valid: Any, chain: Chain) -> Any:
    """The slope and precision of the expected log-likelihood, the first state's prior included."""
    structure, masks = problem.structure, {path.name: valid}
    parts: list[Any] = [(jnp.zeros_like(chain.mean), jnp.zeros_like(chain.gain))]
    if structure.terms_of(TermKind.QUADRATIC, path.name):
        parts.append(expect_quadratic(problem, values, masks, path, chain)[2:])
    if structure.terms_of(TermKind.LOCAL, path.name):
        parts.append(expect_local(problem, values, masks, path, chain, True)[1])
    return jax.tree.map(lambda *each: sum(each) / structure.weight, *parts)


def positive_part(matrix: Array, root: Array) -> Array:
    """Without its negative eigenvalues, in the units of ``root``, by Newton-Schulz iteration."""
    if matrix.shape[-1] == 1:
        return jnp.maximum(matrix, 0.0)
    white = matmul(matmul(transpose(root), matrix), root)
    sign = white / jnp.sqrt(jnp.sum(white**2, (-2, -1), keepdims=True) + 1e-300)
    sign = jax.lax.fori_loop(
        0, _SIGN_STEPS, lambda _, s: 1.5 * s - 0.5 * matmul(matmul(s, s), s), sign
    )
    back = matmul(0.5 * (sign + jnp.eye(matrix.shape[-1])), invert_lower(root))
    return matmul(matmul(transpose(back), white), back)


def linearised(sde: Dynamics, mean: Array, root: Array, item: Any) -> tuple[Array, Array, Array]:
    """An Euler step from N(mean, root rootᵀ): its gain, its mean, and the factor of its noise."""
    dt, dim = item.dt[0], len(mean)
    offsets = _NODE * jnp.concatenate([root.T, -root.T, jnp.zeros((1, dim))])
    moves = dt * jax.vmap(sde.velocity, (0, None))(mean + offsets, item)
    up, down, middle = moves[:dim], moves[dim:-1], moves[-1]
    gain = matmul((up - down).T / (2 * _NODE), invert_lower(root))
    bend = sum_last((up + down - 2 * middle).T) / (2 * _NODE**2)
    gain, bend = (jnp.where(jnp.isfinite(part), part, 0.0) for part in (gain, bend))
    return jnp.eye(dim) + gain, mean + middle + bend, jnp.sqrt(dt) * sde.noise_matrix(mean, item)


def _backward(*rows: Array) -> tuple[Array, Array]:
    """From one trial's stand-ins, and the gain, miss and noise of the step into each point.

    A last row, if there is one, multiplies what comes from later points.
    """

    def step(later: tuple[Array, Array], row: tuple[Array, ...]) -> Any:
        slope, precision, gain, miss, noise, *share = row
        later = (share[0] * later[0], share[0] * later[1]) if share else later
        slope, precision = slope + later[0], precision + later[1]
        pulled = matmul(noise.T, precision)
        whiten = invert_lower(cholesky(jnp.eye(noise.shape[1]) + matmul(pulled, noise)))
        lost = matmul(whiten, pulled)
        kept = precision - matmul(lost.T, lost)
        pull = slope - matvec(lost.T, matvec(whiten, matvec(noise.T, slope))) - matvec(kept, miss)
        earlier = matvec(gain.T, pull), symmetrize(matmul(matmul(gain.T, kept), gain))
        return earlier, (slope, precision)

    nothing = jnp.zeros_like(rows[0][0]), jnp.zeros_like(rows[1][0])
    return jax.lax.scan(step, nothing, rows, reverse=True)[1]


def _twist(
    problem: Problem, values: Values, path: Path, sde: Dynamics, chain: Chain, myopic: bool
) -> Twist:
    valid, steps = sde.real_points, None
    if path.kind == PathKind.EXACT:
        steps = linear_steps(sde.with_scaffold(None), padded_root)
    slope, precision = stand_ins(problem, values, path, valid, chain)
    shape = path.trials, path.size

    def trials(chain: Chain, slope: Array, precision: Array, moves: Any, real: Array) -> Any:
        root, before = cholesky(chain.covariance), previous(chain.mean)
        if not problem.structure.concave:
            precision = positive_part(precision, root)
        if steps is None:
            one = partial(linearised, sde)
            gain, after, noise = jax.vmap(jax.vmap(one))(before, previous(root, -3), moves)
        else:
            gain, noise = moves[0] + jnp.eye(path.dim), moves[2]
            after = before + matvec(moves[0], before) + moves[1]
        parts = slope, precision, gain, after - chain.mean, noise
        rows = [
            jnp.where(jnp.isfinite(a) & jnp.expand_dims(real, tuple(range(2, a.ndim))), a, 0.0)
            for a in parts
        ]
        rows += [1.0 * (slope == 0).all(-1)] if myopic else []
        native = on_cpu() and max(noise.shape[-2:]) <= MAX_UNROLLED
        return over_batch(_backward, real.shape[:1], *rows, native=native)

    moves = sde.items(sde.batch_shape) if steps is None else steps
    moves = jax.tree.map(lambda a: jnp.broadcast_to(a, (path.trials, *a.shape[1:])), moves)
    real = jnp.ones(shape, bool) if valid is None else valid
    slope, precision = by_trial(
        problem.structure.mesh, trials, chain, slope, precision, moves, real
    )
    whiten = invert_lower(chain.scale[:, 0])
    return Twist(chain.mean, precision, slope, matmul(transpose(whiten), whiten), steps)


@compiled("myopic", shared=True)
def twists(
    problem: Problem, values: Values, chains: Chains, *, myopic: bool = False
) -> dict[str, Twist]:
    """For each path. The chains need not have been fitted at these ``values``.

    A ``myopic`` twist looks no further than the next observation.
    """
    sdes, chains = read(problem, values).sdes, split_trials(problem.structure.mesh, chains)
    return {
        p.name: _twist(problem, values, p, sdes[p.name], chains[p.name], myopic)
        for p in problem.structure.paths
    }
