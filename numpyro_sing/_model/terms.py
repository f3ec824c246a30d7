"""A model's log density at given values, term by term."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array

from .._jax import without_nan
from ..distributions import Dynamics, join_dynamics, split_entries
from .choices import Member, joint_name
from .drives import drive_of, path_sites
from .problem import Problem, Values
from .sites import Site, is_imputation, trace_at
from .structure import TermKind

_INITIAL, _TRANSITIONS = " (first state)", " (transitions)"  # no scope makes such names


def initial_term(path: str) -> str:
    return f"{path}{_INITIAL}"


def driven_term(path: str) -> str:
    return f"{path}{_TRANSITIONS}"


class Reading(NamedTuple):
    """A trace, and the dynamics of its paths, among which joined sites count as one."""

    sites: dict[str, Site]
    sdes: dict[str, Dynamics]
    members: dict[str, tuple[Member, ...]]

    @property
    def parts(self) -> dict[str, Dynamics]:
        """The dynamics of each ``latent_sde`` site."""
        return path_sites(self.sites)

    def states(self, path: str) -> Array:
        """A path's value, on the unconstrained scale."""
        each = [self.sites[member.name]["free"] for member in self.members[path]]
        return each[0] if len(each) == 1 else jnp.concatenate(each, -1)

    def term_names(self) -> list[str]:
        paths = {members[0].name: initial_term(path) for path, members in self.members.items()}
        return [
            paths.get(name, name)
            for name, site in self.sites.items()
            if site["type"] == "sample"
            and (name in paths or site.get("role") not in ("inducing", "path"))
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
            path = name.rpartition(" (")[0]
            site, sde = self.sites[self.members[path][0].name], self.sdes[path]
            if name == initial_term(path):
                if (
                    sde.steps.scaffold is None
                ):  # a known state is read, whatever its scaffold will be
                    sde = sde.with_scaffold(jnp.ones((1, *sde.event_shape)))
                terms = sde.first_log_prob(self.states(path)[..., 0, :])
            else:
                terms = sde.transition_log_prob(self.states(path))
        if (scale := site["scale"]) is not None:
            terms = terms * jnp.reshape(scale, jnp.shape(scale) + (1,) * inner)
        return jnp.asarray(terms, float)


def reading_of(problem: Problem, sites: dict[str, Site]) -> Reading:
    parts, sdes, members = path_sites(sites), {}, {}
    groups = {member.name: group for group in problem.program.choices.joined for member in group}
    for site, sde in parts.items():
        group = groups.get(site, (Member(site, sde.event_shape[1]),))
        if (name := joint_name(group)) not in sdes:
            if len(group) > 1:
                each = [parts[member.name] for member in group]
                sde = join_dynamics(name, each, drive_of(problem, sites, group))
            sdes[name], members[name] = sde.with_scaffold(problem.layout.scaffolds.get(name)), group
    return Reading(sites, sdes, members)


def read(problem: Problem, values: Values, key: Any = None) -> Reading:
    """``key`` draws the sites that are imputed."""
    return reading_of(problem, trace_at(problem, values, key))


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
    terms = problem.structure.terms_of(TermKind.CONSTANT)
    parts = term_entries(problem, values, [term.name for term in terms], reading)
    each = (
        parts[t.name].sum() * problem.penalty if t.penalty else parts[t.name].sum() for t in terms
    )
    return sum(each, jnp.zeros(()))
