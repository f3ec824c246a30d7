"""Sites that SING cannot infer, refused by name while the model runs."""

from __future__ import annotations

import jax.numpy as jnp
from numpyro.distributions import biject_to

from ..distributions import LatentSDE, is_mapped, unwrap
from .sites import Message, in_control_flow, is_imputation, role


def refuse_discrete(name: str) -> ValueError:
    return ValueError(
        f"Site '{name}' is discrete and latent, and SING infers continuous sites only. Observe "
        "it, or sum it out, for example with dist.MixtureSameFamily."
    )


def refuse_in_control_flow(name: str, what: str, remedy: str) -> ValueError:
    return ValueError(f"Site '{name}': SING cannot infer {what}. {remedy}")


def check_latent(site: Message) -> None:
    """Of a sampled hyperparameter."""
    name, fn = site["name"], site["fn"]
    if isinstance(unwrap(fn)[0], LatentSDE):
        raise ValueError(
            f"Site '{name}': a latent_sde cannot be masked or reshaped. Move it out of "
            "handlers.mask, and give `lengths` for trials of unequal length."
        )
    if site["infer"].get("awaits_data"):
        raise ValueError(f"Site '{name}' was given no data. Pass its observations to the model.")
    if fn.support.is_discrete:
        if not is_imputation(site):
            raise refuse_discrete(name)
        return
    try:
        biject_to(fn.support)
    except NotImplementedError:
        raise ValueError(
            f"Site '{name}' has the support {fn.support}, for which NumPyro has no unconstrained "
            "coordinates. Reparametrise it as for NUTS: a ProjectedNormal with "
            "ProjectedNormalReparam."
        ) from None


def check_open_site(site: Message) -> None:
    """Of a path, a GP or a subsampled plate."""
    if in_control_flow(site):
        remedy = "Move it out: make the steps trials, or choose parameters with jnp.where."
        raise refuse_in_control_flow(site["name"], "a path or a GP inside scan or cond", remedy)
    if role(site) == "path" and is_mapped(site["fn"]):
        raise ValueError(
            f"Site '{site['name']}' is a LatentSDE returned from vmap, which SING cannot read. "
            "Make its members trials in a plate, and pass their parameters through `inputs`."
        )


def check_control_flow(sites: dict[str, Message], ranks: dict[str, int]) -> None:
    """``ranks`` has the number of axes that each hyperparameter had where it was stated."""
    for name, site in sites.items():
        if site["type"] == "param" and "role" not in site and site.get("_control_flow_done"):
            raise refuse_in_control_flow(name, "a param inside scan", "Declare it before the scan.")
        if site.get("scan_order") and "role" in site:
            if name not in ranks:
                remedy = "NumPyro cannot set it either; put the scope inside the scanned function."
                raise refuse_in_control_flow(name, "a site in a scan inside a scope", remedy)
            if jnp.ndim(site["value"]) > ranks[name] + 1:
                remedy = "Sample it before them."
                raise refuse_in_control_flow(name, "a site in nested scans", remedy)
    for name in (name for name in ranks if "role" not in sites.get(name, ())):
        what = "a site in a scan or cond that an outer handler hides or renames"
        remedy = "Put handlers.block or handlers.scope inside the function, or sample it before."
        raise refuse_in_control_flow(name, what, remedy)
