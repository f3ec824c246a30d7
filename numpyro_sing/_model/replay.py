"""A model's sites at given values, computed from its traced program when they are asked for."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax import ALTERNATIVE, Replay, key_bits
from ..distributions import Cuts, Dynamics, dynamics_of, take_rows, with_cuts
from .choices import columns_of, joint_name
from .exact_readings import is_exact, narrow_log_density, narrow_normal
from .problem import Problem, Values
from .recorder import Stage, Statement


class Site(Mapping[str, Any]):
    """A site, with the keys of NumPyro's: ``"type"``, ``"value"``, ``"fn"`` and so on.

    One that was given a value has a ``"role"``. A path has its unconstrained states as ``"free"``.
    """

    def __init__(self, replay: Replay, statement: Statement) -> None:
        self.known: dict[str, object] = dict(statement.facts)
        self.pending: dict[str, Callable[[], object]] = {
            key: functools.partial(replay, held) for key, held in statement.arrays.items()
        }
        self._scope = replay.scope

    def __getitem__(self, key: str) -> Any:
        if key not in self.known:
            with self._scope():
                self.known[key] = self.pending[key]()
        return self.known[key]

    def __contains__(self, key: object) -> bool:
        return key in self.known or key in self.pending

    def __iter__(self) -> Iterator[str]:
        return iter({**self.known, **self.pending})

    def __len__(self) -> int:
        return len({*self.known, *self.pending})


class Sites(dict[str, Site]):
    """The sites of one replay. Until they are set, hyperparameters are at their starts."""

    def __init__(self, problem: Problem, key: Array | None = None, whole: bool = False) -> None:
        trace = problem.program.traces[-1 if whole else 0]
        bits = np.zeros(2, np.uint32) if key is None else key_bits(key)
        self.replay = Replay(trace.recording.index, [bits, *problem.data], {})
        self.statements, self._grids = trace.statements, problem.program.choices.grids
        super().__init__({n: Site(self.replay, own) for n, own in trace.statements.items()})
        for name in (name for name in self if self.cuts(name) is not None):
            self._put_on_grid(name, None)
        for name in (n for n, own in trace.statements.items() if is_exact(problem, n, own.facts)):
            self._narrow(name, problem.layout.scaffolds.get(name, np.ones(())))

    def _narrow(self, name: str, width: Array) -> None:
        """Read a ``Delta`` as a normal of that variance. The model's own is ``"stated"``."""
        site = self[name]
        site.pending |= {
            "stated": site.pending["fn"],
            "fn": lambda: narrow_normal(site["stated"], site["value"], width),
            "term": lambda: narrow_log_density(site["stated"], site["value"], width, site["scale"]),
        }

    def cuts(self, name: str) -> Cuts | None:
        """The grid of a path that was recorded at its given times alone."""
        return self._grids.get(name.removesuffix("_grid")) if "grid" in self[name] else None

    def _put_on_grid(self, name: str, free: Array | None) -> None:
        site, cuts, law = self[name], self.cuts(name), self.statements[name].arrays["fn"]
        assert cuts is not None
        site.pending |= {
            "fn": lambda: with_cuts(self.replay(law), cuts),
            "free": lambda: jnp.ones(site["fn"].shape()) if free is None else free,
            "value": lambda: dynamics_of(site["fn"]).natural(site["free"]),
        }

    def set(self, stage: Stage, name: str, value: object) -> None:
        """To be called before anything that depends on the site is asked for."""
        site = self[name]
        if site["role"] == "path":
            shape = *site["batch_shape"], -1, site["dim"]
            value = jnp.reshape(jnp.asarray(value, float), shape)
            if (cuts := self.cuts(name)) is not None:
                self._put_on_grid(name, value)
                value = take_rows(value, cuts.kept)
        for number, leaf in enumerate(jax.tree.leaves(value)):
            self.replay.settings[stage, name, number] = leaf

    def with_role(self, role: str) -> dict[str, Site]:
        return {name: site for name, site in self.items() if site.get("role") == role}

    @property
    def dynamics(self) -> dict[str, Dynamics]:
        """Of each ``latent_sde`` site."""
        return {name: dynamics_of(site["fn"]) for name, site in self.with_role("path").items()}


def sites_at(problem: Problem, values: Values, key: Array | None = None) -> Sites:
    """In ``values``, paths are unconstrained, and may be joined or have their trials flattened."""
    for members in problem.program.choices.joined:
        if (joint := values.get(joint_name(members))) is not None:
            values = values | {name: joint[..., own] for name, own in columns_of(members).items()}
    plates = problem.program.traces[0].statements.items()
    whole = any(
        "sizes" in own.facts and name in values and len(values[name]) == own.facts["sizes"][0]  # type: ignore[index]
        for name, own in plates
    )
    sites = Sites(problem, key, whole)
    for name, site in sites.items():
        if "role" in site and values.get(name) is not None:
            sites.set(Stage.VALUE, name, values[name])
        elif site.get("role") == "hyper" and site.get("imputation"):
            sites.set(Stage.VALUE, name, ALTERNATIVE)
            del site.known["role"]
    return sites


def sites_at_start(problem: Problem, key: Array, given: Values) -> Sites:
    """Hyperparameters that are not ``given`` start at values typical of their priors."""
    sites = Sites(problem, key)
    for name in (name for name in sites.with_role("hyper") if name in given):
        shapes = sites.replay.shapes(sites.statements[name].arrays["value"])
        try:
            own = jax.tree.map(lambda a, like: jnp.broadcast_to(a, like.shape), given[name], shapes)
        except ValueError as error:
            raise ValueError(f"Site '{name}': init_params does not fit it: {error}") from None
        sites.set(Stage.START, name, own)
    return sites
