"""The posterior mean of what the model expects of each observation."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._fit import Fit, mean_of_draws
from .._model import Reading, Values, observed_data
from .._warnings import SINGWarning, warn
from ..distributions import expectation, split_entries


def _expectations(reading: Reading, key: Array) -> Values:
    """For each site: its expectations, and whether one is not finite at an entry that counts."""
    found = {}
    for i, (name, site) in enumerate(observed_data(reading).items()):
        entries = split_entries(site["fn"], site["value"])
        shape = jnp.broadcast_shapes(jnp.shape(site["value"]), site["fn"].shape())
        mean = expectation(entries.base, shape, jax.random.fold_in(key, i))
        mean = jnp.broadcast_to(mean, shape).astype(float)
        broken = ~jnp.isfinite(mean).all(tuple(range(-entries.base.event_dim, 0)))
        found[name] = mean, jnp.any(broken if entries.counted is None else broken & entries.counted)
    return found


def expected_data(fit: Fit, key: Array, count: int) -> dict[str, np.ndarray]:
    found = mean_of_draws(fit, key, count, _expectations)
    for name in (name for name, (_, broken) in found.items() if broken):
        warn(
            f"Site '{name}': its expectation is not finite. The distribution may have no mean, as "
            "a Cauchy has none. Record its location with numpyro.deterministic, and draw that.",
            SINGWarning,
        )
    return {name: mean for name, (mean, _) in found.items()}
