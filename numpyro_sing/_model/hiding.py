"""Keeping entries of observed sites from a fit, by masks that compiled code takes as input."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.primitives import Messenger

from ..distributions import Entries, MaybeMissing, split_entries, unwrap
from .sites import Message

HIDDEN = "held out"  # a keyword that no model can have, and that none is given


@dataclasses.dataclass(frozen=True, eq=False)
class AlwaysTraced:
    """An argument that is an input of compiled code, however the others are passed."""

    array: np.ndarray


def hiding(masks: Mapping[str, np.ndarray], data: Mapping[str, np.ndarray]) -> dict[str, object]:
    """Keywords to go with the model's. ``data`` stand in where the model's own are NaN."""
    return {HIDDEN: {n: (AlwaysTraced(own), AlwaysTraced(data[n])) for n, own in masks.items()}}


class Hide(Messenger):
    """Makes the masked entries missing. The site keeps its data as ``"whole"``."""

    def __init__(
        self, model: Callable[..., object], hidden: Mapping[str, tuple[Array, Array]]
    ) -> None:
        self.hidden = hidden
        super().__init__(model)

    def process_message(self, msg: Message) -> None:
        if msg["type"] == "sample" and msg["name"] in self.hidden:
            (mask, data), value = self.hidden[msg["name"]], jnp.asarray(msg["value"], float)
            msg["whole"] = jnp.where(jnp.isnan(value), data, value)
            msg["value"], msg["fn"] = jnp.where(mask, jnp.nan, value), MaybeMissing(msg["fn"])


def whole_entries(site: Mapping[str, object]) -> Entries:
    """Of an observed site, with those that were hidden."""
    entries = split_entries(site.get("stated", site["fn"]), site.get("whole", site["value"]))  # type: ignore[arg-type]
    return entries._replace(base=unwrap(site["fn"])[0])  # type: ignore[arg-type]
