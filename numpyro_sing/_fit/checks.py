"""Checks of a converged fit: its time grid, its noise, and the independence of its paths."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._bound import Chains, active_steps, at_nodes, noise_precision, over_edges
from .._jax import compiled
from .._model import PathKind, Problem, Structure, Values, read
from .._warnings import ApproximationWarning, warn
from ..chain import previous
from ..chain.linalg import cholesky, log_diagonal

_MAX_NOISE_GAP = 2.0  # nats a trial
_MAX_RATE, _MAX_BIAS = 0.5, 0.5  # per step: relative change of the state, error in noise sds


@compiled()
def _euler_errors(problem: Problem, values: Values, chains: Chains) -> dict[str, Any]:
    """At up to 2,000 steps of each fitted path: dt, dt times the Jacobian, and the local error."""
    means = {name: chain.mean for name, chain in chains.items()}
    errors = {}
    for name, sde in read(problem, values | means).sdes.items():
        if sde.method != "euler" or sde.event_shape[0] == 1:
            continue

        def at(x: Array, item: Any, sde: Any = sde) -> tuple[Array, Array, Array]:
            dt = item[0].dt[0]
            change = dt * jax.jacrev(sde.velocity)(x, item)
            bias = 0.5 * dt * change @ sde.velocity(x, item)
            variance = dt * jnp.sum(sde.noise_matrix(x, item[0]) ** 2, -1)
            return dt, change, jnp.max(jnp.abs(bias) / jnp.sqrt(variance))

        trials, size, _ = means[name].shape
        chosen = np.linspace(0, trials * (size - 1) - 1, min(2000, trials * (size - 1))).astype(int)
        index = (chosen // (size - 1), 1 + chosen % (size - 1))
        rows = jax.tree.map(
            lambda a, i=index: a[i], (previous(means[name]), sde.items(sde.batch_shape))
        )
        valid = sde.real_points
        errors[name] = (
            *jax.vmap(at)(*rows),
            jnp.ones(len(chosen), bool) if valid is None else valid[index],
        )
    return errors


def check_grid(problem: Problem, values: Values, chains: Chains) -> None:
    """Warn where Euler-Maruyama is a poor picture of the SDE along the fitted path."""
    if all(path.kind == PathKind.EXACT for path in problem.structure.paths):
        return
    for name, parts in jax.device_get(_euler_errors(problem, values, chains)).items():
        keep = parts[3] & np.isfinite(parts[1]).all((1, 2)) & np.isfinite(parts[2])
        if not keep.any():
            continue
        dt, change, bias = (part[keep] for part in parts[:3])
        rate = np.abs(np.linalg.eigvals(change)).max(-1)
        excess = np.maximum(rate / _MAX_RATE, (bias / _MAX_BIAS) ** (2 / 3))
        if np.quantile(excess, 0.95) > 1:
            step = 0.25 * np.quantile((dt / np.maximum(excess, 1e-9)), 0.02)
            warn(
                f"Site '{name}': the time grid is too coarse for Euler-Maruyama on the fitted path "
                f"(steps up to {dt.max():.3g}), so this is a fit of a discrete-time model that "
                f"differs from the SDE. Use time_grid with max_step={step:.1g} or less.",
                ApproximationWarning,
            )


@compiled()
def _noise_gaps(problem: Problem, values: Values, chains: Chains) -> dict[str, Array]:
    """What the ELBO loses because a chain's conditional variance cannot follow the state."""
    gaps = {}
    for path in (path for path in problem.structure.paths if path.kind == PathKind.GENERAL):
        sde = read(problem, values).sdes[path.name]

        def chunk(
            pairs: Any, items: Any, nodes: Array, counted: Array, sde: Any = sde, path: Any = path
        ) -> Any:
            weights = path.drift_rule.table()[1][:, None]
            each = at_nodes(
                lambda p, i, z: noise_precision(sde, p.at(z)[0], i), pairs, items, nodes
            )
            gap = log_diagonal(cholesky(jnp.sum(weights[..., None, None] * each, 0)))
            gap -= jnp.sum(weights * log_diagonal(cholesky(each)), 0)
            return None, jnp.where(counted, gap, 0.0).sum()

        if callable(sde.diffusion):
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
                "state whose noise is constant, such as the log for noise proportional to it.",
                ApproximationWarning,
            )


def check_independence(structure: Structure) -> None:
    if shared := [term for term in structure.terms if len(term.paths) > 1]:
        warn(
            f"Site '{shared[0].name}' reads the paths {', '.join(map(repr, shared[0].paths))}, "
            "which SING treats as independent in the posterior, so their spread is understated. "
            "If they share a grid, make them the states of one latent_sde.",
            ApproximationWarning,
        )
