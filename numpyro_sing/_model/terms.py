"""A model's log density at given values, term by term."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._jax import Guarded, guard
from ..distributions import Dynamics
from .choices import Member, joint_name
from .drives import joined
from .problem import Problem, Values
from .replay import Site, Sites, sites_at
from .structure import Guard, TermKind

_INITIAL, _TRANSITIONS = " (first state)", " (transitions)"  # no scope makes such names


def initial_term(path: str) -> str:
    return f"{path}{_INITIAL}"


def driven_term(path: str) -> str:
    return f"{path}{_TRANSITIONS}"


def _rows(parts: dict[str, Dynamics]) -> dict[str, dict[str, PyTree]]:
    fields = "inputs", "forcing", "jump"
    return {name: {f: getattr(sde.steps, f) for f in fields} for name, sde in parts.items()}


def _moving(problem: Problem, values: Values) -> Values:
    plates = problem.structure.all_batches()[0]
    return {name: value for name, value in values.items() if name not in plates}


def guarded_rows(problem: Problem, values: Values) -> Guarded:
    """The inputs, forcing and jumps of each path, with NaN constants kept out of derivatives."""
    return guard(
        lambda moving: _rows(sites_at(problem, values | moving).dynamics), _moving(problem, values)
    )


class Reading:
    """A model at given values. Each part is computed when it is first asked for.

    ``sdes`` and ``members`` are by path, among which joined sites count as one.
    """

    def __init__(self, problem: Problem, sites: Sites, values: Values) -> None:
        self.sites, self._problem, self._values = sites, problem, values
        groups = {m.name: group for group in problem.program.choices.joined for m in group}
        self.members: dict[str, tuple[Member, ...]] = {}
        for name, site in sites.with_role("path").items():
            group = groups.get(name, (Member(name, site["dim"]),))
            self.members[joint_name(group)] = group

    @functools.cached_property
    def parts(self) -> dict[str, Dynamics]:
        """The dynamics of each ``latent_sde`` site."""
        solved = {m.name for p in self._problem.structure.paths if p.determined for m in p.members}
        parts = self.sites.dynamics
        parts |= {name: parts[name].replace(noiseless=True) for name in solved}
        if Guard.ROWS not in self._problem.structure.guards or not self._values:
            return parts

        def either(plain: Array, guarded: Array) -> Array:
            return jnp.where(plain == guarded, guarded, jax.lax.stop_gradient(plain))

        with self.sites.replay.scope():
            guarded = guarded_rows(self._problem, self._values).outputs
            rows = jax.tree.map(either, _rows(parts), guarded)
        return {n: sde.replace(steps=sde.steps._replace(**rows[n])) for n, sde in parts.items()}

    @functools.cached_property
    def sdes(self) -> dict[str, Dynamics]:
        problem, parts, found = self._problem, self.parts, {}
        with self.sites.replay.scope():
            for name, group in self.members.items():
                sde = parts[name] if len(group) == 1 else joined(problem, self.sites, group, parts)
                found[name] = sde.with_scaffold(problem.layout.scaffolds.get(name))
        return found

    def states(self, path: str) -> Array:
        """A path's value, on the unconstrained scale."""
        each = [self.sites[member.name]["free"] for member in self.members[path]]
        if len(each) == 1:
            return each[0]
        shape = self.sdes[path].batch_shape + self.sdes[path].event_shape
        if path in self._values:
            return jnp.reshape(self._values[path], shape)
        own = jnp.concatenate(each, -1)
        return jnp.concatenate([own, own[..., : shape[-1] - own.shape[-1]]], -1)  # held copies

    def term_names(self) -> list[str]:
        paths = {members[0].name: initial_term(path) for path, members in self.members.items()}
        return [
            paths.get(name, name)
            for name, site in self.sites.items()
            if site["type"] == "sample"
            and (name in paths or site.get("role") not in ("inducing", "path"))
            and ("role" in site or not site["imputation"])
        ]

    def term(self, name: str) -> Array:
        """The scaled log density of a term, entry by entry."""
        if name in self.sites:
            return self.sites[name]["term"]
        path = name.rpartition(" (")[0]
        scale, sde = self.sites[self.members[path][0].name]["scale"], self.sdes[path]
        if name != initial_term(path):
            terms = sde.transition_log_prob(self.states(path))
        else:
            if sde.steps.scaffold is None:  # a known state is read, whatever its scaffold will be
                sde = sde.with_scaffold(jnp.ones((1, *sde.event_shape)))
            terms = sde.first_log_prob(self.states(path)[..., 0, :])
        return jnp.asarray(terms if scale is None else terms * scale, float)


def read(problem: Problem, values: Values, key: Array | None = None) -> Reading:
    """Replay the model at ``values``. ``key`` draws the sites that are imputed."""
    return Reading(problem, sites_at(problem, values, key), values)


def observed_data(reading: Reading) -> dict[str, Site]:
    """The observed sites other than factors."""
    return {name: site for name, site in reading.sites.items() if site.get("is_data")}


def guarded_terms(problem: Problem, values: Values, names: Sequence[str], guards: Guard) -> Guarded:
    """Terms with NaN constants, and perhaps singular states, kept out of their derivatives."""
    paths = [path.name for path in problem.structure.paths if Guard.STATES in guards]

    def terms(moving: Values) -> Values:
        reading = read(problem, values | moving)
        return {name: reading.term(name) for name in names}

    return guard(terms, _moving(problem, values), paths, constants=Guard.TERMS in guards)


def term_entries(
    problem: Problem, values: Values, names: Sequence[str], reading: Reading | None = None
) -> Values:
    """Terms, to be differentiated. A ``reading`` at the same values may spare a replay."""
    if guards := problem.structure.guards & ~Guard.ROWS:
        return guarded_terms(problem, values, names, guards).outputs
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
