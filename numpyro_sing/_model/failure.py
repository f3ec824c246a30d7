"""Saying why a model cannot be evaluated, and which remedy would serve."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax import compiled
from ..chain import Chain, previous
from ..chain.linalg import cholesky, log_diagonal
from ..distributions import REAL, Dynamics, Steps
from .choices import columns_of
from .problem import Problem, Values
from .terms import read

_START_REMEDY = "change `initial`, or give starting values or a path in init_params."
_ROWS = {"inputs": "inputs", "forcing": "forcing", "jump": "jumps"}
_CAUSES = {
    "drift": "the drift is not finite at the start",
    "noise": "the diffusion is not finite at the start",
    "root": "the diffusion vanishes, or the transition overflows",
}
_MOST_STATES = 32  # that are tried one by one below zero
_Parts = dict[str, dict[str, Array]]


class NotFinite(ValueError):
    """The ELBO or its gradient is not finite at a start."""


def _dynamics(sde: Dynamics, mean: Array) -> dict[str, Array]:
    def log_root(x: Array, item: Steps) -> Array:
        root = sde.noise_root(x, item)
        return jnp.log(root).sum() if root.ndim == 1 else log_diagonal(root)

    before = previous(mean)
    exact = sde.method == "exact"
    return {
        "drift": sde.map_steps(lambda x, item: sde.velocity(x, item).sum(), before),
        "noise": sde.map_steps(lambda x, item: sde.diffusion_at(x, item).sum(), before),
        "root": log_diagonal(cholesky(sde.exact_steps()[2]))
        if exact
        else sde.map_steps(log_root, before),
    }


def _rows(sde: Dynamics) -> dict[str, Array]:
    """The sum of each argument's rows, for those that a real step reads."""
    found, steps = {}, sde.items(sde.batch_shape)
    for field, name in _ROWS.items():
        if leaves := jax.tree.leaves(getattr(steps, field)):
            total = jnp.concatenate(leaves, -1).sum(-1).reshape(*sde.batch_shape, -1)
            found[name] = (total if sde.valid is None else jnp.where(sde.valid, total, 0))[..., 1:]
    return found


@compiled(brief=True)
def _parts(problem: Problem, values: Values) -> tuple[_Parts, _Parts, dict[str, Array]]:
    """Of each path's steps; of each site's arguments; and the terms."""
    reading = read(problem, values)
    dynamics = {n: _dynamics(sde, reading.states(n)) for n, sde in reading.sdes.items()}
    rows = {name: _rows(sde) for name, sde in reading.parts.items()}
    return dynamics, rows, {name: reading.term(name) for name in reading.term_names()}


@compiled(brief=True)
def _states(problem: Problem, values: Values) -> _Parts:
    """By site: which states a positive ``support`` could hold, and the noise of each."""
    reading, found = read(problem, values), {}
    for name, sde in reading.parts.items():
        known, first = (own.reshape(-1, sde.event_shape[1]) for own in sde.known_first())
        steps = sde.items(sde.batch_shape)
        inside = ~known | sde.is_sum | (first + (0 if steps.jump is None else steps.jump[:, 0]) > 0)
        real = np.array(sde.bounds.kinds) == REAL if sde.bounds else True
        plain = sde.replace(method="euler") if sde.method == "exponential" else sde
        states = reading.sites[name]["free"].reshape(-1, *sde.event_shape)
        noise = jax.vmap(jax.vmap(plain.noise_matrix))(states, steps)
        possible = real & (not sde.noiseless and sde.method != "discrete")
        found[name] = {
            "open": possible & inside.all(0),
            "noise": jnp.abs(noise).sum((0, 1, 3)),
        }
    return found


def _at(values: Array) -> str | None:
    bad = ~np.isfinite(np.asarray(values))
    if not bad.any():
        return None
    return f", at index {tuple(int(i) for i in np.argwhere(bad)[0])}" if bad.ndim else ""


def _is_finite(problem: Problem, values: Values) -> bool:
    dynamics, _, terms = jax.device_get(_parts(problem, values))
    steps = [own[part] for own in dynamics.values() for part in ("drift", "noise")]
    return all(np.isfinite(array).all() for array in (*steps, *terms.values()))


def _needs_support(problem: Problem, values: Values, chains: dict[str, Chain]) -> str | None:
    """A state, if the model is sound where it is positive, and fails or has no noise elsewhere."""
    means = {name: np.asarray(chain.mean) for name, chain in chains.items()}
    sds = {
        n: np.sqrt(np.einsum("...ii->...i", np.asarray(c.covariance))) for n, c in chains.items()
    }
    states = jax.device_get(_states(problem, values | means))
    candidates = [
        (path.name, site, int(state), np.arange(path.dim)[own][state])
        for path in problem.structure.paths
        for site, own in columns_of(path.members).items()
        for state in np.flatnonzero(states[site]["open"])
    ]
    above = {name: np.array(mean) for name, mean in means.items()}
    for path, _, _, column in candidates:
        above[path][..., column] = np.abs(means[path][..., column]) + sds[path][..., column]
    if not candidates or not _is_finite(problem, values | above):
        return None
    noises = jax.device_get(_states(problem, values | above))
    for path, site, state, column in candidates[:_MOST_STATES]:
        own = np.arange(above[path].shape[-1]) == column
        below, zero = (
            values | above | {path: np.where(own, moved, above[path])}
            for moved in (-above[path], 0.0)
        )
        vanishes = noises[site]["noise"][state] > 0 == _states(problem, zero)[site]["noise"][state]
        if vanishes or not _is_finite(problem, below):
            return f"state {state} of '{site}'"
    return None


def support_hint(problem: Problem, values: Values, chains: dict[str, Chain]) -> str:
    """To end a message with, if the model shows that a state has to stay positive."""
    if (state := _needs_support(problem, values, chains)) is None:
        return ""
    return (
        f" The model needs {state} to stay positive, and a Gaussian posterior does not keep it so. "
        "Pass support=constraints.positive to latent_sde, or a tuple with a constraint for each "
        "state; it then works on the log scale."
    )


def _cause(problem: Problem, values: Values) -> tuple[str, bool] | None:
    """What is not finite at these paths, and whether the states may be at fault."""
    dynamics, rows, terms = _parts(problem, values)
    for name, parts in dynamics.items():
        for part, cause in _CAUSES.items():
            if (at := _at(parts[part])) is None:
                continue
            for site, own in rows.items():
                for argument in (a for a in own if _at(own[a]) is not None):
                    return (
                        f"Site '{site}': `{argument}` is NaN or infinite{_at(own[argument])} of "
                        "the grid. Fill it in, with zero or with the last known value.",
                        False,
                    )
            return f"Site '{name}': {cause}{at}.", True
    for term in problem.structure.terms:
        if term.name in terms and (at := _at(terms[term.name])) is not None:
            return (
                f"Site '{term.name}': the log density is not finite at the start{at}. Check that "
                "its distribution's parameters are valid, and free of NaN covariates.",
                True,
            )
    return None


def explain(problem: Problem, values: Values, chains: dict[str, Chain]) -> ValueError:
    """The error for an ELBO that is not finite at these chains."""
    for shift in (0.0, -4.0, 4.0):
        paths = {
            name: chain.mean + shift * np.sqrt(np.einsum("...ii->...i", chain.covariance))
            for name, chain in chains.items()
        }
        if (cause := _cause(problem, values | paths)) is not None:
            if not cause[1]:
                return NotFinite(cause[0])
            hint = support_hint(problem, values, chains)
            return NotFinite(f"{cause[0]}{hint} Otherwise {_START_REMEDY}")
    names = ", ".join(f"'{name}'" for name in chains)
    return NotFinite(
        f"Site {names}: the log density is finite at the start but its gradient is not. Look for "
        "sqrt, log or a power of zero, or NaN covariates behind jnp.where. Otherwise "
        f"{_START_REMEDY}"
    )
