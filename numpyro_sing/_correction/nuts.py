"""NUTS on the collapsed bound, compiled once for a model and a shape of data."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpyro.infer.hmc import HMCState, hmc

from .._bound import Chains
from .._hyper import Collapsed
from .._jax import Numbers, compiled
from .._model import Problem

_WARMUP, _DRAWS = 300, 1000
_FIRST_STEP, _MOST_DEPTH = 0.3, 7  # the density is near a standard normal
_TOLERANCE = 1e-4  # nats, for the chains


@compiled("adapt")
def _chain(
    problem: Problem,
    parts: PyTree,
    chains: Chains,
    frame: Sequence[Numbers],
    key: Array,
    *,
    adapt: bool,
) -> tuple[Array, Array]:
    (centred, tilt, effects), (origin, axes, covariance) = parts, frame
    collapsed = Collapsed(problem, centred, tilt=tilt, effects=effects)

    def potential(draw: Array) -> Array:
        held = jax.lax.stop_gradient(draw)
        point = collapsed.at(origin + axes @ held, chains, _TOLERANCE)
        assert point.gradient is not None
        return -(point.elbo + point.log_jacobian + point.gradient @ axes @ (draw - held))

    begin, advance = hmc(potential, algo="NUTS")
    first = begin(
        jnp.zeros(len(covariance)),
        _WARMUP,
        step_size=_FIRST_STEP,
        inverse_mass_matrix=covariance,
        adapt_mass_matrix=adapt,
        dense_mass=True,
        max_tree_depth=_MOST_DEPTH,
        rng_key=key,
    )

    def step(state: HMCState, _: None) -> tuple[HMCState, tuple[Array, Array]]:
        state = advance(state)
        return state, (state.z, state.diverging)

    return jax.lax.scan(step, first, length=_WARMUP + _DRAWS)[1]


def sample_bound(
    collapsed: Collapsed, chains: Chains, frame: Sequence[Numbers], key: Array, *, adapt: bool
) -> tuple[np.ndarray, int]:
    """Draws of z, where θ = origin + axes z, and the number of divergences.

    ``frame`` is the origin, the axes and a covariance of z, which warm-up may ``adapt``.
    """
    parts = collapsed.centred, collapsed.tilt, collapsed.effects
    found = jax.device_get(_chain(collapsed.problem, parts, chains, frame, key, adapt=adapt))
    return found[0][_WARMUP:], int(found[1][_WARMUP:].sum())
