"""Running a model with its open sites filled in."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from ..distributions import LatentSDE
from .problem import Problem, Values

Site = dict[str, Any]


def role(site: Site) -> str:
    """What an open site is to SING: a plate, a path, inducing values or a hyperparameter."""
    if site["type"] != "sample":
        return "plate" if site["type"] == "plate" else "hyper"
    if isinstance(site["fn"], LatentSDE):
        return "path"
    return "inducing" if site["infer"].get("inducing_values") else "hyper"


class Fill(Messenger):
    """Gives ``supply(site)`` to each site that is still open, and records the site's role.

    Handlers further out do not see the sites that are ``hidden``.
    """

    def __init__(
        self, supply: Callable[[Site], Any], hidden: Callable[[Site], bool] = lambda site: False
    ) -> None:
        self.supply, self.hidden = supply, hidden
        super().__init__()

    def process_message(self, msg: Any) -> None:
        if self.hidden(msg):
            msg["stop"] = True
        if msg["type"] not in ("sample", "param", "plate") or msg["value"] is not None:
            return
        msg["value"] = self.supply(msg)
        if msg["value"] is not None:
            msg["role"] = role(msg)
            if msg["type"] == "plate":
                msg["subsample_size"] = msg["args"][1]
                msg["args"] = (msg["args"][0], len(msg["value"]))


class _Reader(Messenger):
    """Fills, seeds and records the sites of whichever thread sends them, and hides them.

    NumPyro has one stack of handlers for all threads. Every run pushes this same object, so runs
    that overlap can leave in any order.
    """

    runs = threading.local()

    def process_message(self, msg: Any) -> None:
        if (run := getattr(self.runs, "current", None)) is not None:
            for handler in run[1:]:
                handler.process_message(msg)
            msg["stop"] = True

    def postprocess_message(self, msg: Any) -> None:
        if (run := getattr(self.runs, "current", None)) is not None:
            run[0].postprocess_message(msg)


_READER, _TURN = _Reader(), threading.RLock()
# Threads take turns, or one's plates would catch another's sites. A model still running after this
# many seconds is taken to be waiting for the other thread.
_PATIENCE = 10.0


def trace_with(
    model: Callable[[], Any], supply: Callable[[Site], Any], key: Any = None
) -> dict[str, Site]:
    """Trace ``model`` out of sight of the caller's handlers."""
    # A Python seed would be 64 bits wide, which a float32 caller's ``jit`` compiles with a warning.
    key = jax.random.key(np.uint32(0)) if key is None else key
    recorder, outer = handlers.trace(), getattr(_READER.runs, "current", None)
    sites: Any = {}
    recorder.trace, has_turn = sites, _TURN.acquire(timeout=_PATIENCE)
    try:
        _READER.runs.current = recorder, Fill(supply), handlers.seed(rng_seed=key)
        with _READER:
            model()
    finally:
        _READER.runs.current = outer
        if has_turn:
            _TURN.release()
    return sites


def placeholder(site: Site) -> Array:
    """A value for a plate, a path or inducing values, where it does not matter."""
    if site["type"] == "plate":
        return jnp.arange(site["args"][1])
    return jnp.ones(site["fn"].shape()) * (role(site) == "path")


def trace_at(problem: Problem, values: Values) -> dict[str, Site]:
    """Trace the model at ``values``, in which paths may have their batch flattened."""

    def supply(site: Site) -> Any:
        if site["name"] not in values:
            return None if role(site) == "hyper" else placeholder(site)
        value = values[site["name"]]
        return value.reshape(site["fn"].shape()) if role(site) == "path" else value

    return trace_with(problem.call_model, supply)
