"""A model's log density at given values, term by term."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array

from .._jax import without_nan
from ..distributions import Dynamics, dynamics_of, is_real, split_entries, unwrap
from .problem import Problem, Values
from .sites import Site, is_imputation, trace_at
from .structure import TermKind

_INITIAL, _TRANSITIONS = " (first state)", " (transitions)"  # no scope makes such names


def initial_term(path: str) -> str:
    return f"{path}{_INITIAL}"


def driven_term(path: str) -> str:
    return f"{path}{_TRANSITIONS}"


def first_state_log_prob(initial: Any, state: Array) -> Array:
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
            if site["type"] == "sample"
            and site.get("role") != "inducing"
            and ("role" in site or not is_imputation(site))
        ]

    def term(self, name: str) -> Array:
        """The scaled log density of a term, entry by entry."""
        inner = 0  # axes of the entries that belong to the site's event
        if name in self.sites:
            site = self.sites[name]
            if isinstance(site["fn"], dist.Unit):
                terms = site["fn"].log_factor
            else:
                entries = split_entries(site["fn"], site["value"])
                terms, inner = entries.log_prob(), site["fn"].event_dim - entries.base.event_dim
        else:
            site = self.sites[name.rpartition(" (")[0]]
            if name == initial_term(site["name"]):
                terms = first_state_log_prob(site["fn"].initial, site["value"][..., 0, :])
            else:
                terms = site["fn"].log_prob(site["value"])
                terms -= site["fn"].initial.log_prob(site["value"][..., 0, :])
        if (scale := site["scale"]) is not None:
            terms = terms * jnp.reshape(scale, jnp.shape(scale) + (1,) * inner)
        return jnp.asarray(terms, float)


def read(problem: Problem, values: Values, key: Any = None) -> Reading:
    """``key`` draws the sites that are imputed."""
    return Reading(trace_at(problem, values, key))


def guarded_terms(problem: Problem, values: Values, names: Sequence[str]) -> tuple[Values, Array]:
    """Terms with NaN constants kept out of their derivatives, and whether there were any."""
    plates = problem.structure.all_batches()[0]

    def terms(moving: Values) -> Values:
        reading = read(problem, values | moving)
        return {name: reading.term(name) for name in names}

    return without_nan(terms, {name: v for name, v in values.items() if name not in plates})


def term_entries(
    problem: Problem, values: Values, names: Sequence[str], reading: Reading | None = None
) -> Values:
    """Terms, to be differentiated. A ``reading`` at the same values may spare a run."""
    if problem.structure.nan_guard:
        return guarded_terms(problem, values, names)[0]
    reading = reading or read(problem, values)
    return {name: reading.term(name) for name in names}


def constant_terms(problem: Problem, values: Values, reading: Reading | None = None) -> Array:
    """The sum of the terms that read no path, the hyperparameters' log priors among them."""
    names = [term.name for term in problem.structure.terms_of(TermKind.CONSTANT)]
    parts = term_entries(problem, values, names, reading).values()
    return sum((part.sum() for part in parts), jnp.zeros(()))
