"""A model's log density at given values, term by term."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array

from ..distributions import Dynamics, dynamics_of, is_real, split_entries, unwrap
from .problem import Problem, Values
from .sites import Site, trace_at


def initial_term(path: str) -> str:
    return f"{path}/initial"


def driven_term(path: str) -> str:
    return f"{path}/transitions"


def _first_state_log_prob(initial: Any, state: Array) -> Array:
    base, masks, _ = unwrap(initial)
    if masks:
        return jnp.where(initial.support(state), initial.log_prob(state), -jnp.inf)
    base = copy.copy(base)
    base._validate_args = False  # its check that the state is finite hides that it is quadratic
    terms = jnp.asarray(base.log_prob(state))
    if not is_real(base.support):  # type: ignore[arg-type]
        terms = jnp.where(base.support(state), terms, -jnp.inf)  # type: ignore[misc]
    return terms if base.event_dim else terms.sum(-1)


class Reading(NamedTuple):
    sites: dict[str, Site]

    @property
    def sdes(self) -> dict[str, Dynamics]:
        paths = (site for site in self.sites.values() if site.get("role") == "path")
        return {site["name"]: dynamics_of(site["fn"]) for site in paths}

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
                terms = _first_state_log_prob(site["fn"].initial, site["value"][..., 0, :])
            else:
                terms = site["fn"].log_prob(site["value"])
                terms -= site["fn"].initial.log_prob(site["value"][..., 0, :])
        return jnp.asarray(terms if site["scale"] is None else terms * site["scale"], float)


def read(problem: Problem, values: Values) -> Reading:
    return Reading(trace_at(problem, values))
