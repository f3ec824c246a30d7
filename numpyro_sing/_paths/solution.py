"""What a number of steps on the chains gives."""

from __future__ import annotations

from typing import NamedTuple

from jaxtyping import Array

from .._bound import Chains, Inducing
from .gaussian import Gaussians

HISTORY = 16


class Solution(NamedTuple):
    """The outcome of some steps. Each group is a trial, or all of them if they are coupled."""

    chains: Chains
    elbo: Array
    local: dict[str, Array]
    inducing: dict[str, Inducing]
    step_sizes: Array  # for each group's next step
    steps: Array
    history: Array  # the ELBO after each of the first steps
    finished: Array  # for each group: further steps would not help
    converged: Array  # for each group: finished, at an optimum
    decrement: Array  # for each group: the squared natural gradient, in nats
    effects: Gaussians | None = (
        None  # if ``elbo`` has them integrated out; the rest is at their mean
    )
