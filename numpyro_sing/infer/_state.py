"""The state of a fit."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
from jaxtyping import Array

from ._elbo import Chains
from ._problem import Structure
from ._search import Search


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Posterior:
    """Weighted draws of the sampled hyperparameters, and a Gaussian with their moments.

    All are in unconstrained coordinates. ``centre`` includes the ``param`` sites, and ``chains``
    are the optimal ones there.
    """

    centre: Array
    scale_tril: Array
    draws: Array
    weights: Array
    chains: Chains
    elbo: Array
    k_hat: Array
    ess: Array
    method: str = dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SINGState:
    """What ``SING.init`` and ``SING.update`` return: a pytree whose fields are private.

    Its arrays are float64 whatever JAX's default is.
    """

    structure: Structure
    owners: dict[str, Array]
    chains: Chains
    step_sizes: Array
    step: Array
    rng_key: Array
    centred: Array
    relaxation: Array  # of the noise variance, which variational EM anneals to one
    search: Search | None = None
    optim_state: Any = None
    posterior: Posterior | None = None

    def replace(self, **changes: Any) -> SINGState:
        return dataclasses.replace(self, **changes)
