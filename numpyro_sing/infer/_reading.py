"""Running a model at given values and reading its log density term by term."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from ..distributions._latent_sde import LatentSDE
from ..distributions._missing import split_entries, unwrap
from ..distributions._support import is_real
from ._problem import Problem, Values

Site = dict[str, Any]


def role(site: Site) -> str:
    """What an open site is to SING: a plate, a path, inducing values or a hyperparameter."""
    if site["type"] != "sample":
        return "plate" if site["type"] == "plate" else "hyper"
    if isinstance(site["fn"], LatentSDE):
        return "path"
    return "inducing" if site["infer"].get("inducing_values") else "hyper"


class _Supply(Messenger):
    """Fills the sites that the model's own handlers left open, and records their role."""

    def __init__(self, supply: Callable[[Site], Any]) -> None:
        self.supply = supply
        super().__init__()

    def process_message(self, msg: Any) -> None:
        if msg["type"] not in ("sample", "param", "plate") or msg["value"] is not None:
            return
        msg["value"] = self.supply(msg)
        if msg["value"] is not None:
            msg["role"] = role(msg)
            if msg["type"] == "plate":
                msg["subsample_size"] = msg["args"][1]
                msg["args"] = (msg["args"][0], len(msg["value"]))


def trace_with(
    model: Callable[[], Any], supply: Callable[[Site], Any], key: Any = None
) -> dict[str, Site]:
    """Trace ``model`` out of sight of the caller's handlers."""
    # A Python seed would be 64 bits wide, which a float32 caller's ``jit`` compiles with a warning.
    key = jax.random.key(np.uint32(0)) if key is None else key
    with handlers.block(), handlers.trace() as sites, handlers.seed(rng_seed=key), _Supply(supply):
        model()
    return dict(sites)  # type: ignore[arg-type]


def bound_model(problem: Problem) -> Callable[[], Any]:
    args, kwargs = problem.program.arguments(problem.data)
    return lambda: problem.program.model(*args, **kwargs)


def placeholder(site: Site) -> Array:
    """A value for a plate, a path or inducing values, where it does not matter."""
    if site["type"] == "plate":
        return jnp.arange(site["args"][1])
    return jnp.ones(site["fn"].shape()) * (role(site) == "path")


def trace_at(problem: Problem, values: Values) -> dict[str, Site]:
    """Trace the model at ``values``, in which paths may have their batch flattened."""

    def supply(site: Site) -> Any:
        if site["name"] not in values:
            return None if role(site) == "hyper" else placeholder(site)
        value = values[site["name"]]
        return value.reshape(site["fn"].shape()) if role(site) == "path" else value

    return trace_with(bound_model(problem), supply)


def initial_term(path: str) -> str:
    return f"{path}/initial"


def driven_term(path: str) -> str:
    return f"{path}/transitions"


def _first_state_log_prob(sde: LatentSDE, state: Array) -> Array:
    base, masks, _ = unwrap(sde.initial)
    if masks:
        return jnp.where(sde.initial.support(state), sde.initial.log_prob(state), -jnp.inf)
    base = copy.copy(base)
    base._validate_args = False  # its check that the state is finite hides that it is quadratic
    terms = jnp.asarray(base.log_prob(state))
    if not is_real(base.support):  # type: ignore[arg-type]
        terms = jnp.where(base.support(state), terms, -jnp.inf)  # type: ignore[misc]
    return terms if base.event_dim else terms.sum(-1)


class Reading(NamedTuple):
    sites: dict[str, Site]

    @property
    def sdes(self) -> dict[str, LatentSDE]:
        return {n: site["fn"] for n, site in self.sites.items() if site.get("role") == "path"}

    def term_names(self) -> list[str]:
        return [
            initial_term(name) if site.get("role") == "path" else name
            for name, site in self.sites.items()
            if site["type"] == "sample" and site.get("role") != "inducing"
        ]

    def term(self, name: str) -> Array:
        """The scaled log density of a term, entry by entry."""
        if name in self.sites:
            site = self.sites[name]
            if isinstance(site["fn"], dist.Unit):
                terms = site["fn"].log_factor
            else:
                terms = split_entries(site["fn"], site["value"]).log_prob()
        else:
            site = self.sites[name.rpartition("/")[0]]
            if name == initial_term(site["name"]):
                terms = _first_state_log_prob(site["fn"], site["value"][..., 0, :])
            else:
                terms = site["fn"].log_prob(site["value"])
                terms -= site["fn"].initial.log_prob(site["value"][..., 0, :])
        return jnp.asarray(terms if site["scale"] is None else terms * site["scale"], float)


def read(problem: Problem, values: Values) -> Reading:
    return Reading(trace_at(problem, values))


def real_points(sde: LatentSDE) -> Array | None:
    """``(B, T)`` flags for the points that are not padding, or ``None`` if there is none."""
    if sde._valid is None:
        return None
    size = sde.event_shape[0]
    return jnp.broadcast_to(sde._valid, (*sde.batch_shape, size)).reshape(-1, size)
