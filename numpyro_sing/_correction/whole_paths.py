"""Importance weights on whole paths drawn from the chains, for models that no filter can follow.

The estimate is unbiased, but of use only while the bound is within a nat or two of the likelihood.
"""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array

from .._bound import Chains, Inducing, entries_at
from .._jax import Numbers, compiled, mirrored_normals, stream, uniform
from .._model import PathKind, Problem, TermKind, Values, read
from ..chain import log_prob, sample
from ..distributions import hold_last

DRAWS_AT_ONCE = 16
_DEAD = -1e30  # the log weight where the model is not finite; unlike -inf, it can be subtracted


def _log_weight(
    problem: Problem, values: Values, chains: Chains, inducing: dict[str, Inducing], noise: Values
) -> tuple[Array, Values]:
    structure, sdes = problem.structure, read(problem, values).sdes
    valid: Values = {name: sde.real_points for name, sde in sdes.items()}
    total, drawn = jnp.zeros(()), {}
    for name, chain in chains.items():
        path = sample(chain, noise[name], parallel=structure.parallel)
        each = log_prob(chain, path)
        total -= (each if valid[name] is None else jnp.where(valid[name], each, 0.0)).sum()
        drawn[name] = hold_last(path, valid[name])
    gps = {path.gp: sdes[path.name].gp for path in structure.paths if path.gp}
    for name, (mean, scale) in inducing.items():
        whitened = mean + (scale @ noise[name].ravel()).reshape(mean.shape)
        total += 0.5 * jnp.sum(noise[name] ** 2 - whitened**2) + jnp.log(jnp.diag(scale)).sum()
        drawn[name] = whitened @ gps[name].root.T
    reading = read(problem, values | drawn)
    for path in (path for path in structure.paths if path.kind != PathKind.DRIVEN):
        sde, states = reading.sdes[path.name], reading.states(path.name)
        total += sde.transition_log_prob(states).sum()
    for name, entries in entries_at(problem, values | drawn, structure.terms, valid).items():
        constant = any(term.name == name for term in structure.terms_of(TermKind.CONSTANT))
        total += entries.sum() / (1.0 if constant else structure.weight)
    return jnp.where(jnp.isfinite(total), jnp.maximum(total, _DEAD), _DEAD), {
        name: drawn[name] for name in chains
    }


@compiled()
def weigh_whole_paths(
    problem: Problem,
    values: Values,
    chains: Chains,
    inducing: dict[str, Inducing],
    seed: Numbers,
    rounds: Array,
) -> tuple[Array, Values]:
    """The log of the mean weight of ``rounds`` sets of draws, and one draw chosen by weight."""
    shapes = {name: part[0].shape for name, part in (*chains.items(), *inducing.items())}

    def more(number: Array, carry: tuple[Array, Values]) -> tuple[Array, Values]:
        own = stream(seed, number)
        noise = {
            name: mirrored_normals(stream(own, i + 1), (DRAWS_AT_ONCE, *shape))
            for i, (name, shape) in enumerate(shapes.items())
        }
        weights, paths = jax.vmap(partial(_log_weight, problem, values, chains, inducing))(noise)
        weights = jnp.append(weights, carry[0])
        ends = jnp.cumsum(jnp.exp(weights - weights.max()))
        chosen = jnp.sum(ends[:-1] < uniform(own) * ends[-1])
        kept = jax.tree.map(
            lambda new, old: jnp.where(chosen < DRAWS_AT_ONCE, new[chosen], old), paths, carry[1]
        )
        return logsumexp(weights), kept

    start = jnp.array(-jnp.inf), {name: chain.mean for name, chain in chains.items()}
    total, paths = jax.lax.fori_loop(0, rounds, more, start)
    return jnp.where(total > 0.1 * _DEAD, total - jnp.log(rounds * DRAWS_AT_ONCE), -jnp.inf), paths
