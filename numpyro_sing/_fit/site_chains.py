"""The Gaussian chain of each ``latent_sde`` site, at its given times and on its grid."""

from __future__ import annotations

import jax
import numpy as np
from jaxtyping import Array

from .._jax import float64, narrow
from .._model import columns_of
from ..chain import Chain, at_points, of_states
from ..distributions import grid_site
from .fit import Fit, needs_float64


def site_chains(fit: Fit) -> dict[str, tuple[Chain, Array | None]]:
    """With flags for their real points, in the caller's precision where that will do."""
    found: dict[str, tuple[Chain, Array | None]] = {}
    with float64():
        facts = jax.device_get(fit.facts)
    for path in fit.state.structure.paths:
        whole, valid = jax.device_get(fit.chains[path.name]), facts["valid"][path.name]
        batch = fit.batch_shape(path)
        for site, own in columns_of(path.members).items():
            chain = whole if len(path.members) == 1 else of_states(whole, own)
            views = {site: (chain, valid)}
            if (kept := facts["kept"].get(site)) is not None:
                kept = np.broadcast_to(kept, (*batch, kept.shape[-1])).reshape(len(chain.mean), -1)
                real = None if valid is None else np.take_along_axis(valid, kept, 1)
                views = {site.removesuffix(grid_site("")): (at_points(chain, kept), real)} | views
            found |= jax.tree.map(lambda a, b=batch: a.reshape(b + a.shape[1:]), views)
    wide, narrowed = needs_float64(fit), narrow(found)
    return {
        name: (chain._replace(mean=found[name][0].mean) if wide else chain, valid)
        for name, (chain, valid) in narrowed.items()
    }
