"""Keeping held-out data from a model that reads them elsewhere than at their site.

The model is run with other values in their place. If only its starting values change, those are
taken from the remaining data. If any distribution changes, the held-out data are made NaN among the
arguments too, as if they had been missing.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.infer.autoguide import AutoGuide

from .._fit import bind_model
from .._jax import compiled
from .._model import Binder, Problem, Sites, Values, constrain, observed_data, read, supplied
from ..distributions import LatentSDE, present, split_entries, unwrap
from .sources import Call, Source, find_sources, with_entries

Masks = Mapping[str, np.ndarray]
_SAME = 1e-12  # a relative difference that is rounding


class _Outputs(NamedTuple):
    starts: Values
    laws: dict[str, list[Array]]  # for each sample site: the real parameters of its distribution
    data: dict[str, Array]
    counted: dict[str, Array]  # for the sites that can be held out


@compiled(brief=True)
def _outputs(problem: Problem) -> _Outputs:
    """The laws are at values that are not the starts, since a zero there could hide a term."""
    starts = Sites(problem).with_role("hyper")
    odd = {
        name: jax.tree.map(
            lambda a: 0.1 + np.cos(np.arange(a.size)).reshape(a.shape) / 20, site["free"]
        )
        for name, site in starts.items()
        if not site.get("discrete")
    }
    reading = read(problem, constrain(problem, (), odd, True, {})[0])
    laws = {
        name: [a for a in jax.tree.leaves(unwrap(site["fn"])[0]) if jnp.result_type(a).kind != "b"]
        for name, site in reading.sites.items()
        if site["type"] == "sample"
    }
    observed = observed_data(reading)
    counted = {
        name: present(split_entries(site["fn"], site["value"]))
        for name, site in observed.items()
        if not isinstance(unwrap(site["fn"])[0], LatentSDE)
    }
    data = {name: jnp.asarray(site["value"], float) for name, site in observed.items()}
    return _Outputs({name: supplied(site) for name, site in starts.items()}, laws, data, counted)


def _differ(first: object, second: object) -> bool:
    one, other = jax.tree.leaves(first), jax.tree.leaves(second)
    return len(one) != len(other) or not all(
        np.shape(a) == np.shape(b) and np.allclose(a, b, _SAME, 0, equal_nan=True)
        for a, b in zip(one, other, strict=True)
    )


def _extremes(entries: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Other values of the same data, which are therefore possible."""
    low, high = np.nanmin(entries), np.nanmax(entries)
    return np.where(entries != entries, entries, np.where(entries == high, low, high))


def _usual(entries: np.ndarray, mask: np.ndarray) -> np.ndarray:
    mean = np.nanmean(entries[~mask]) if np.any(entries[~mask] == entries[~mask]) else 1.0
    return np.asarray(mean if entries.dtype.kind == "f" else np.ceil(mean), entries.dtype)


def _missing(entries: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return np.array(np.nan)


class Screen:
    """``data`` are those of each observed site, and ``counted`` flags the entries that count."""

    def __init__(self, model: Callable[..., object], guide: object, call: Call) -> None:
        self._binder, self._call = Binder(model), call
        self._unknown = not isinstance(guide, AutoGuide | None)  # it may read anything
        self._problem = bind_model(self._binder, *call)
        self._true: _Outputs = jax.device_get(_outputs(self._problem))
        self.data, self.counted = self._true.data, self._true.counted
        self._sources: list[Source] = []
        self._starts: list[str] = []
        self.readers: list[str] = []  # the sites whose distributions read held-out data

    @property
    def subsampled(self) -> list[str]:
        return [
            n
            for n, own in self._problem.program.traces[0].statements.items()
            if "sizes" in own.facts
        ]

    def _at(self, call: Call) -> _Outputs:
        return jax.device_get(_outputs(bind_model(self._binder, *call)))

    def inspect(self, held_out: Masks) -> None:
        """Try other values for all that any fold holds out, and for one fold's entries."""
        each = ((name, self.counted[name].reshape(self.data[name].shape)) for name in held_out)
        seen = {name: np.where(own, self.data[name], np.nan) for name, own in each if own.any()}
        self._sources, true = find_sources(self._call, seen), self._true
        for masks in (
            {n: np.asarray(a.any(0)) for n, a in held_out.items()},
            {n: a[0] for n, a in held_out.items()},
        ):
            if not self._sources:
                return
            try:
                other = self._at(with_entries(self._call, self._sources, masks, _extremes))
            except ValueError:  # as when shares no longer sum to one
                self._unknown = True
                return
            self._starts += [n for n, own in true.starts.items() if _differ(own, other.starts[n])]
            self.readers += [n for n, own in true.laws.items() if _differ(own, other.laws[n])]
            for name, data in true.data.items():
                kept = ~masks.get(name, np.zeros(data.shape, bool))
                if _differ(data[kept], other.data[name][kept]):
                    raise ValueError(
                        f"Site '{name}': data that stay in a fold are computed from data that it "
                        "holds out, as when a model standardises them or observes them twice. "
                        "Transform them before they are passed, or hold both out."
                    )

    def screened(self, masks: Masks, cold: bool) -> tuple[Call, Values]:
        """A fold's arguments, and for a ``cold`` start the values that replace the model's."""
        if self.readers or self._unknown:
            return with_entries(self._call, self._sources, masks, _missing), {}
        if not (self._starts and cold):
            return self._call, {}
        starts = self._at(with_entries(self._call, self._sources, masks, _usual)).starts
        return self._call, {name: starts[name] for name in self._starts}
