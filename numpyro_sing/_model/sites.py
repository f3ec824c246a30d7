"""Running a model with its open sites filled in."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree
from numpyro import handlers
from numpyro.primitives import Messenger

from .._jax import as_key
from ..distributions import LatentSDE, dynamics_of, unwrap

Message = dict[str, Any]  # a site as NumPyro's handlers see it


def role(site: Message) -> str:
    """What an open site is to SING: a plate, a path, inducing values or a hyperparameter."""
    if site["type"] != "sample":
        return "plate" if site["type"] == "plate" else "hyper"
    if isinstance(site["fn"], LatentSDE):
        return "path"
    return "inducing" if site["infer"].get("inducing_values") else "hyper"


def is_imputation(site: Mapping[str, Any]) -> bool:
    """Whether this is the latent half of a site with ``obs_mask``."""
    is_latent = site["type"] == "sample" and not site["is_observed"]
    return is_latent and site["name"].endswith("_unobserved") and bool(unwrap(site["fn"])[1])


class Fill(Messenger):
    """Gives ``supply(site)`` to each site that is still open, and records the site's role.

    Inside ``scan``, a site is one step, and ``supply`` returns its value or the whole series.
    Handlers further out do not see the sites that are ``hidden``.
    """

    def __init__(
        self,
        supply: Callable[[Message], object],
        hidden: Callable[[Message], bool] = lambda site: False,
    ) -> None:
        self.supply, self.hidden = supply, hidden
        super().__init__()

    def process_message(self, msg: Message) -> None:
        if self.hidden(msg):
            msg["stop"] = True
        if msg["type"] == "control_flow":
            # The arguments of scan end in `reverse`; cond has four.
            order = (-1 if msg["args"][4] else 1) if len(msg["args"]) == 5 else 0
            inside = functools.partial(self._value, order=order)
            msg["kwargs"]["substitute_stack"].append(("substitute", inside))
        elif (value := self._value(msg)) is not None:
            msg["value"] = value
            if msg["type"] == "plate":
                msg["subsample_size"] = msg["args"][1]
                msg["args"] = (msg["args"][0], len(value))

    def _value(self, site: Message, order: int | None = None) -> PyTree:
        if site["type"] not in ("sample", "param", "plate") or site["value"] is not None:
            return None
        if order is not None:
            site["scan_order"] = order
        if (value := self.supply(site)) is not None:
            site["role"] = role(site)
        return value


def in_control_flow(site: Mapping[str, Any]) -> bool:
    return "scan_order" in site


def attach(site: Message, arrays: PyTree) -> None:
    """Keep arrays with a site that has its value. NumPyro carries ``args`` out of control flow."""
    site["args"] = (arrays,)


def supplied(site: Mapping[str, Any]) -> PyTree:
    """A traced site's value, in the order in which it was supplied."""
    if site.get("scan_order") != -1:
        return site["value"]
    return jax.tree.map(lambda series: series[::-1], site["value"])


def attached(site: Message) -> PyTree:
    return supplied(site | {"value": site["args"][0]})


class _Reader(Messenger):
    """Fills, seeds and records the sites of whichever thread sends them, and hides them.

    NumPyro has one stack of handlers for all threads. Every run pushes this same object, so runs
    that overlap can leave in any order.
    """

    runs = threading.local()

    def process_message(self, msg: Message) -> None:
        if (run := getattr(self.runs, "current", None)) is not None:
            if "question" in msg.get("infer", ()):
                msg["infer"]["question"].inferring = True
            for handler in run[1:]:
                handler.process_message(msg)
            msg["stop"] = True

    def postprocess_message(self, msg: Message) -> None:
        if (run := getattr(self.runs, "current", None)) is None:
            return
        if msg["type"] != "param" or "role" not in run[0].trace.get(msg["name"], ()):
            run[0].postprocess_message(msg)  # a param's first statement is its declaration


_READER, _TURN = _Reader(), threading.RLock()
# Threads take turns, or one's plates would catch another's sites. A model still running after this
# many seconds is taken to be waiting for the other thread.
_PATIENCE = 10.0


def trace_with(
    model: Callable[[], object],
    supply: Callable[[Message], object],
    key: Array | None = None,
    *others: Messenger,
) -> dict[str, Message]:
    """Trace ``model`` out of sight of the caller's handlers. ``others`` see this thread alone."""
    key = as_key(0) if key is None else key
    recorder, outer = handlers.trace(), getattr(_READER.runs, "current", None)
    sites: dict[str, Message] = {}
    recorder.trace, has_turn = sites, _TURN.acquire(timeout=_PATIENCE)
    params: dict[str, object] = {}

    def once(site: Message) -> object:
        if site["type"] == "sample" and (lead := site["kwargs"]["sample_shape"]):
            site["fn"], site["kwargs"]["sample_shape"] = site["fn"].expand_by(lead), ()
        if site["type"] != "param" or (in_control_flow(site) and site["name"] not in params):
            return supply(site)
        if params.get(site["name"]) is None:
            params[site["name"]] = supply(site)
        return params[site["name"]]

    try:
        _READER.runs.current = recorder, *others, Fill(once), handlers.seed(rng_seed=key)
        with _READER:
            model()
    finally:
        _READER.runs.current = outer
        if has_turn:
            _TURN.release()
    return sites


def placeholder(site: Message) -> Array:
    """A value for a plate or a sample site, where it does not matter."""
    if site["type"] == "plate":
        return jnp.arange(site["args"][1])
    if role(site) == "hyper":
        return site["fn"].support.feasible_like(
            jnp.zeros(site["fn"].shape(), int if site["fn"].is_discrete else float)
        )
    shape = site["fn"].shape(site["kwargs"]["sample_shape"])
    if role(site) == "path":
        return dynamics_of(site["fn"]).natural(jnp.ones(shape))
    return jnp.zeros(shape)
