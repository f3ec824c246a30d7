"""The state of a fit."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax

from .._hyper import Iterate, Posterior
from .._model import Layout
from .._particles import Sampler


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SINGState(Iterate):
    """What ``SING.init`` and ``SING.update`` return: a pytree whose fields are private.

    Its arrays are float64 whatever JAX's default is.
    """

    layout: Layout
    posterior: Posterior | None = None


class Correction(NamedTuple):
    """How the bound stands to the likelihood. ``None`` is for what is not known."""

    log_evidence: float | None = None
    error: float | None = None
    gap: float | None = None
    corrected: bool = False
    sampler: Sampler | None = None  # draws exact paths, where the chains do not
