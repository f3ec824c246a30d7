"""Checks of a converged fit: its noise, and the independence of its paths."""

from __future__ import annotations

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._bound import Chains, Pair, active_steps, at_nodes, noise_precision, over_edges
from .._hyper import SEARCH_LIMIT
from .._jax import compiled
from .._model import Path, PathKind, Problem, Structure, Values, read
from .._warnings import ApproximationWarning, warn
from ..chain.linalg import cholesky, log_diagonal
from ..distributions import Dynamics, Steps

_MAX_NOISE_GAP = 2.0  # nats a trial


@compiled()
def _noise_gaps(problem: Problem, values: Values, chains: Chains) -> dict[str, Array]:
    """What the ELBO loses because a chain's conditional variance cannot follow the state."""
    gaps = {}
    for path in (path for path in problem.structure.paths if path.kind == PathKind.GENERAL):
        sde = read(problem, values).sdes[path.name]

        def chunk(
            pairs: Pair,
            items: Steps,
            nodes: Array,
            counted: Array,
            sde: Dynamics = sde,
            path: Path = path,
        ) -> PyTree:
            weights = path.drift_rule.table()[1][:, None]
            each = at_nodes(
                lambda p, i, z: noise_precision(sde, p.at(z)[0], i), pairs, items, nodes
            )
            gap = log_diagonal(cholesky(jnp.sum(weights[..., None, None] * each, 0)))
            gap -= jnp.sum(weights * log_diagonal(cholesky(each)), 0)
            return None, jnp.where(counted, gap, 0.0).sum()

        if path.noise_varies:
            active = active_steps(path, sde.real_points)
            gaps[path.name] = (
                over_edges(chunk, sde, path, chains[path.name], active, None)[1] / path.trials
            )
    return gaps


def check_noise(problem: Problem, values: Values, chains: Chains) -> None:
    """Warn where a diffusion varies much over the posterior's own spread."""
    if all(
        path.kind != PathKind.GENERAL or not path.noise_varies for path in problem.structure.paths
    ):
        return
    for name, gap in _noise_gaps(problem, values, chains).items():
        if float(gap) > _MAX_NOISE_GAP:
            warn(
                f"Site '{name}': the diffusion depends on the state, which a Gaussian chain cannot "
                f"follow. That costs the bound {float(gap):.1f} nats a trial, more on finer grids, "
                "and makes the path and the diffusion look too certain and too small. Change to a "
                "state whose noise is constant; `support` does, for noise proportional to it.",
                ApproximationWarning,
            )


def check_independence(structure: Structure) -> None:
    if shared := [term for term in structure.terms if len(term.paths) > 1]:
        warn(
            f"Site '{shared[0].name}' reads the paths {', '.join(map(repr, shared[0].paths))}, "
            "which SING treats as independent in the posterior, so their spread is understated. "
            "If they can share a grid, make them the states of one latent_sde.",
            ApproximationWarning,
        )


def check_slack(names: tuple[str, ...]) -> None:
    for name in names:
        warn(
            f"Site '{name}': some states have little or no noise, so the Gaussian chain was fitted "
            "with more. Only the particle correction removes its effect, and this fit is not "
            "corrected. Check it against NUTS with LatentSDEReparam.",
            ApproximationWarning,
        )


def check_sampled(structure: Structure, guided: bool) -> None:
    """Warn where there are too many sampled values to integrate out, unless a guide was given."""
    if not guided and (count := sum(hyper.size for hyper in structure.sampled)) > SEARCH_LIMIT:
        largest = max(structure.sampled, key=lambda hyper: hyper.size)
        warn(
            f"Site '{largest.name}': {count} sampled values get independent Gaussians, whose means "
            "may be wrong and whose spread is too small. Put sites that belong to one trial in the "
            "trials' plate, or check against MCMC.",
            ApproximationWarning,
        )
