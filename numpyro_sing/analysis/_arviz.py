"""A fit as an ArviZ object."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._fit import Fit, draw, latent_sites
from .._jax import compiled
from .._model import Problem, Reading, Resolution, Values, observed_data, read
from ..distributions import Entries, LatentSDE, dynamics_of, split_entries
from ._arviz_axes import Axes
from ._arviz_layout import Seen, lay_out
from ._arviz_names import claim, dotted_names, without_slashes

if TYPE_CHECKING:
    from arviz import InferenceData
    from xarray import DataTree


def _groups(reading: Reading, key: Array) -> dict[str, Values]:
    """With flags for the entries that count, since a mask may read the draw."""
    predictive, likelihood, counted = {}, {}, {}
    for i, (name, site) in enumerate(observed_data(reading).items()):
        entries = split_entries(site["fn"], site["value"])
        terms = entries.log_prob()
        predictive[name] = entries.base.expand(terms.shape).sample(jax.random.fold_in(key, i))
        flags = True if entries.counted is None else entries.counted
        counted[name] = jnp.broadcast_to(flags, terms.shape).astype(bool)
        if "stated" not in site:  # given the path, a reading without noise has no density
            likelihood[name] = terms
    return {
        "posterior": latent_sites(reading, key),
        "posterior_predictive": predictive,
        "log_likelihood": likelihood,
        "counted": counted,
    }


def _gaps(entries: Entries) -> Array:
    """The numbers that are absent from a vector, or are the padding of an observed path."""
    base, gaps = entries.base, False if entries.gaps is None else entries.gaps
    if isinstance(base, LatentSDE) and (valid := dynamics_of(base).valid) is not None:
        gaps = ~valid[..., None]
    return jnp.broadcast_to(gaps, entries.log_prob().shape + base.event_shape)


@compiled()
def _data(problem: Problem, values: Values) -> tuple[Values, Values, Values]:
    """The observations, the gaps in their vectors, and whether each site lies in a plate."""
    reading = read(problem, values)
    data, gaps = {}, {}
    for name, site in observed_data(reading).items():
        data[name] = jnp.asarray(site["value"])
        gaps[name] = _gaps(split_entries(site["fn"], site["value"]))
    plated = {name: bool(site.get("cond_indep_stack")) for name, site in reading.sites.items()}
    return data, gaps, plated


def _without_padding(fit: Fit, counted: Values) -> Values:
    """The fit ignores what lies past a trial's length, even if it is neither NaN nor masked."""
    counted = dict(counted)
    for term in fit.state.structure.terms:
        if term.name in counted and term.resolution == Resolution.TIME:
            if (valid := fit.facts["valid"][term.paths[0]]) is not None:
                real = np.append(valid, True)[np.asarray(fit.state.layout.owners[term.name])]
                inner = tuple(range(real.ndim, counted[term.name].ndim))
                counted[term.name] = counted[term.name] & np.expand_dims(real, inner)
    return counted


def _as_arrays(sites: Values) -> dict[str, np.ndarray]:
    """One for each leaf of a site that is a pytree, of a type that NumPy and netCDF know."""
    found, taken = {}, set(sites)
    for site, tree in sites.items():
        for path, leaf in jax.tree.leaves_with_path(tree):
            place = jax.tree_util.keystr(path, simple=True, separator=".")
            name = claim(f"{site}.{place}", taken) if path else site
            found[name] = leaf.astype(np.float32) if leaf.dtype == jnp.bfloat16 else leaf
    return found


def to_arviz(fit: Fit, key: Array, count: int) -> InferenceData | DataTree:
    try:
        import arviz
        import xarray
    except ImportError:
        raise ImportError("to_arviz needs ArviZ. Install numpyro_sing's `arviz` extra.") from None
    draws = draw(fit, key, count, _groups, shuffled=False)
    draws["posterior"] = _as_arrays(draws["posterior"])
    counted = _without_padding(fit, {n: own.any(0) for n, own in draws.pop("counted").items()})
    data, gaps, plated = jax.device_get(_data(fit.problem, fit.values | fit.whole))
    observed = {name: Seen(data[name], counted[name], gaps[name]) for name in data}
    groups = lay_out(draws, observed, Axes(fit, plated))
    if not arviz.__version__.startswith("0."):
        return xarray.DataTree.from_dict(without_slashes(groups))
    if not dotted_names(groups.values()):
        return arviz.InferenceData(attrs=None, warn_on_custom_groups=False, **groups)
    from ._arviz_scoped import ScopedInferenceData

    return ScopedInferenceData(attrs=None, warn_on_custom_groups=False, **groups)
