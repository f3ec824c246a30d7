"""The state of a fit."""

from __future__ import annotations

import dataclasses

import jax

from .._hyper import Iterate, Posterior
from .._model import Layout


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SINGState(Iterate):
    """What ``SING.init`` and ``SING.update`` return: a pytree whose fields are private.

    Its arrays are float64 whatever JAX's default is.
    """

    layout: Layout
    posterior: Posterior | None = None
