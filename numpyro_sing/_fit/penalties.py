"""Factors that only steer a fit, such as weight decay, and are no part of new data's evidence."""

from __future__ import annotations

from collections.abc import Collection, Hashable

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, PyTree
from numpyro.primitives import Messenger

from .._jax import degrees
from .._model import Message, Problem, Values, read
from ..distributions import unwrap


def _log_factor(fn: dist.Distribution) -> Array | None:
    """As the model stated it, without plates or masks. ``None`` if it is no factor."""
    base = unwrap(fn)[0]
    return base.log_factor if isinstance(base, dist.Unit) else None


def find_penalties(
    problem: Problem, values: Values, frozen: Collection[str]
) -> dict[str, np.ndarray]:
    """The fitted value of each factor that reads ``frozen`` sites, and no other site or array."""
    statements = problem.program.traces[0].statements
    facts = {t.name: statements[t.name].facts for t in problem.structure.terms if not t.paths}
    names = [name for name, own in facts.items() if own["is_observed"] and not own["is_data"]]
    if not names:
        return {}

    def terms(inputs: dict[Hashable, PyTree]) -> Values:
        data = [inputs["data", i] for i in range(len(problem.data))]
        reading = read(problem.replace(data=data), {name: inputs["site", name] for name in values})
        return {name: reading.term(name) for name in names}

    sites = {("site", name): value for name, value in values.items()}
    data = {("data", i): array for i, array in enumerate(problem.data)}
    degree, reading = degrees(terms, {**sites, **data}), read(problem, values)
    arrays = [key for key, array in data.items() if np.ndim(array)]  # a number may be its weight
    others = degree(*arrays, *(key for key in sites if key[1] not in frozen))
    own = degree(*(key for key in sites if key[1] in frozen))
    found = (name for name in names if own[name] and not others[name])
    return {name: np.asarray(_log_factor(reading.sites[name]["fn"])) for name in found}


class WithoutPenalties(Messenger):
    """Sets these factors to zero, as long as they have their fitted values.

    One that has another reads the new data in a way that no trace shows, as through a data frame.
    """

    def __init__(self, fitted: dict[str, np.ndarray]) -> None:
        self.fitted = fitted
        super().__init__()

    def process_message(self, msg: Message) -> None:
        if msg["type"] != "sample" or (fitted := self.fitted.get(msg["name"])) is None:
            return
        if (now := _log_factor(msg["fn"])) is not None and jnp.shape(now) == fitted.shape:
            rounding = np.sqrt(jnp.finfo(jnp.result_type(now, float)).eps)
            same = jnp.allclose(now, fitted, rtol=rounding, atol=0.0)
            msg["fn"] = dist.Unit(jnp.where(same, 0.0, msg["fn"].log_prob(msg["value"])))
