"""The state of a fit."""

from __future__ import annotations

import dataclasses

import jax
from jaxtyping import Array

from .._hyper import Iterate, Posterior


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SINGState(Iterate):
    """What ``SING.init`` and ``SING.update`` return: a pytree whose fields are private.

    Its arrays are float64 whatever JAX's default is.
    """

    owners: dict[str, Array]
    posterior: Posterior | None = None
