"""Saying why a model cannot be evaluated."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax import compiled
from ..chain import Chain, previous
from ..chain.linalg import cholesky, log_diagonal
from ..distributions import Dynamics, Steps
from .problem import Problem, Values
from .structure import Structure
from .terms import read

POSITIVE_REMEDY = (
    "A Gaussian posterior gives weight to negative states, so for one that must stay positive, "
    "pass support=constraints.positive to latent_sde, which then works on the log scale."
)
_START_REMEDY = "Otherwise change `initial`, or give starting values or a path in init_params."
_CAUSES = {
    "drift": "the drift is not finite at the start{at}. Look for NaN in `inputs` and `forcing`. "
    f"{POSITIVE_REMEDY} {_START_REMEDY}",
    "noise": f"the diffusion is not finite at the start{{at}}. {POSITIVE_REMEDY} {_START_REMEDY}",
    "root": f"the diffusion vanishes, or the transition overflows{{at}}. {POSITIVE_REMEDY}",
}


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


@compiled(brief=True)
def _parts(
    problem: Problem, values: Values
) -> tuple[dict[str, dict[str, Array]], dict[str, Array]]:
    reading = read(problem, values)
    dynamics = {n: _dynamics(sde, reading.states(n)) for n, sde in reading.sdes.items()}
    return dynamics, {name: reading.term(name) for name in reading.term_names()}


def _at(values: Array) -> str | None:
    bad = ~np.isfinite(np.asarray(values))
    if not bad.any():
        return None
    return f", at index {tuple(int(i) for i in np.argwhere(bad)[0])}" if bad.ndim else ""


def explain(problem: Problem, values: Values, chains: dict[str, Chain]) -> ValueError:
    """The error for an ELBO that is not finite at these chains."""
    for shift in (0.0, -4.0, 4.0):
        paths = {
            name: chain.mean + shift * np.sqrt(np.einsum("...ii->...i", chain.covariance))
            for name, chain in chains.items()
        }
        dynamics, terms = _parts(problem, values | paths)
        for name, parts in dynamics.items():
            for part, cause in _CAUSES.items():
                if (at := _at(parts[part])) is not None:
                    return ValueError(f"Site '{name}': {cause.format(at=at)}")
        for term in problem.structure.terms:
            if term.name in terms and (at := _at(terms[term.name])) is not None:
                return ValueError(
                    f"Site '{term.name}': the log density is not finite at the start{at}. Check "
                    "that its distribution's parameters are valid, and free of NaN covariates. "
                    f"{POSITIVE_REMEDY if term.paths else ''} {_START_REMEDY}"
                )
    names = ", ".join(f"'{name}'" for name in chains)
    return ValueError(
        f"Site {names}: the log density is finite at the start but its gradient is not. Look for "
        "sqrt, log or a power of zero, or NaN covariates behind jnp.where. "
        f"{_START_REMEDY}"
    )


def support_hint(structure: Structure) -> str:
    """To end a warning with, if noise depends on a state that may be near a boundary."""
    unbounded = any(path.noise_varies and not path.bounded for path in structure.paths)
    return f" {POSITIVE_REMEDY}" if unbounded else ""
