"""Running a model once, to keep its traced program.

Each open site gets a value with marks in it, which a replay may set. A path and a plate have one.
A hyperparameter has three in a row: its start, its unconstrained coordinates, and its value.
"""

from __future__ import annotations

import enum
from collections.abc import Callable, Collection
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike
from numpyro.distributions.transforms import biject_to

from .._jax import (
    Held,
    Recording,
    apart_from_float32,
    digest,
    from_key_bits,
    mark,
    mixes_precisions,
    widen,
)
from ..distributions import (
    Answers,
    Question,
    check_shape,
    detached,
    dynamics_of,
    faults,
    is_flat,
    is_improper,
    is_real,
    split_entries,
    unwrap,
)
from .arguments import Arguments
from .choices import Choices
from .hiding import Hide
from .priors import location_scale, support_of, typical_value, unused_density
from .site_checks import check_control_flow, check_latent, check_open_site, refuse_in_control_flow
from .sites import (
    Message,
    attach,
    attached,
    in_control_flow,
    is_imputation,
    placeholder,
    role,
    trace_with,
)

T = TypeVar("T")
_FLOAT32_NOTE = (
    "SING runs the model in float64, where a JAX array that was made outside it stays float32. "
    "Make it a NumPy array, make it inside the model, or call numpyro.enable_x64() first."
)


class Stage(enum.Enum):
    """The marks of a site. Each has the label ``(stage, name, number of the leaf)``."""

    START = enum.auto()
    FREE = enum.auto()
    VALUE = enum.auto()


class Statement(NamedTuple):
    """A site as it was recorded: what is fixed, and what a replay can compute."""

    facts: dict[str, object]
    arrays: dict[str, Held]


class ModelTrace(NamedTuple):
    recording: Recording
    statements: dict[str, Statement]
    constants: list[np.ndarray]  # the arrays that the model closes over
    digest: int


class Unplaced(Exception):
    """The model leaves inducing points to SING. ``states`` has each such GP's number of states."""

    def __init__(self, states: dict[str, int]) -> None:
        self.states = states


def _marked(stage: Stage, site: Message, value: T, *alternative: T) -> T:
    step = site.get("infer", {}).get("_scan_current_index")
    leaves, tree = jax.tree.flatten(value)
    each = enumerate(zip(leaves, *map(jax.tree.leaves, alternative), strict=True))
    return jax.tree.unflatten(tree, [mark((stage, site["name"], i), step, *own) for i, own in each])


def _hyperparameter(site: Message, count: int, key: Array) -> Array | None:
    """The site's value. Its coordinates and their log Jacobian are attached to it."""
    sampled, support = site["type"] == "sample", support_of(site)
    if sampled and support.is_discrete:
        value = free = placeholder(site)
    else:
        own = site["fn"]
        start = typical_value(own, count) if sampled else own(*site["args"], **site["kwargs"])
        if start is None:
            return None
        start = _marked(Stage.START, site, jax.tree.map(lambda a: widen(a).astype(float), start))
        free = start if is_real(support) else biject_to(support).inv(start)
        value = free = _marked(Stage.FREE, site, free)
    log_jacobian = jnp.zeros(())
    if not (is_real(support) or support.is_discrete):
        value = biject_to(support)(free)
        log_jacobian = jnp.asarray(biject_to(support).log_abs_det_jacobian(free, value))
    if not is_imputation(site):
        attach(site, (free, log_jacobian))
        return _marked(Stage.VALUE, site, value)
    attach(site, (free, log_jacobian + unused_density(site, free) / log_jacobian.size))
    try:
        draw = jnp.asarray(site["fn"].sample(jax.random.fold_in(key, count)), value.dtype)
    except NotImplementedError:
        draw = value
    return _marked(Stage.VALUE, site, value, draw)


def _log_density(site: Message) -> Array:
    """Scaled, and entry by entry."""
    fn, inner = site["fn"], 0  # the axes of the entries that belong to the site's event
    if isinstance(fn, dist.Unit):
        terms = fn.log_factor
    else:
        entries = split_entries(fn, site["value"])
        terms, inner = entries.log_prob(), fn.event_dim - entries.base.event_dim
    if (scale := site["scale"]) is not None:
        terms = terms * jnp.reshape(scale, jnp.shape(scale) + (1,) * inner)
    return jnp.asarray(terms, float)


def _statement(site: Message, hold: Callable[[object], Held]) -> Statement:
    kept = "name", "type", "role", "is_observed", "cond_indep_stack", "scan_order"
    facts = {key: site[key] for key in kept if key in site}
    arrays = {} if site["type"] == "mutable" else {"value": site["value"]}
    if site.get("role") == "plate":
        facts["sizes"] = site["args"]
    if site.get("role") == "hyper":
        support = support_of(site)
        arrays["free"], arrays["log_jacobian"] = attached(site)
        facts |= {"bounded": not is_real(support), "elementwise": not support.event_dim}
        if not in_control_flow(site) and (pair := location_scale(site)) is not None:
            arrays["location_scale"] = pair
    if site["type"] == "sample":
        fn, infer = site["fn"], site["infer"]
        base, masks, _ = unwrap(fn)
        facts |= {
            "is_data": site["is_observed"] and not isinstance(base, dist.Unit),
            "imputation": is_imputation(site),
            "masked": bool(masks),
            "improper": is_flat(fn),
            "discrete": not site["is_observed"] and fn.support.is_discrete,
            "factorized": bool(infer.get("factorized")),
            "event_dim": fn.event_dim,
            "batch_shape": fn.batch_shape,
        }
        if facts["is_data"]:
            facts["noise_free"] = isinstance(base, dist.Delta)
            check_shape(site["name"], fn, jnp.shape(site["value"]))
            arrays["faults"] = faults(fn, site["whole" if "whole" in site else "value"])
            arrays |= {"whole": site["whole"]} if "whole" in site else {}
        if site.get("role") in ("hyper", "path") and not facts["imputation"]:
            prior = dynamics_of(fn).initial if site["role"] == "path" else fn
            arrays["lacks_norm"] = is_improper(prior)
        if site.get("role") != "path":
            arrays["term"] = _log_density(site)
        else:
            arrays["free"], facts["dim"] = site["free"], fn.event_shape[1]
            facts |= {"data_check": infer["data_check"]} if "data_check" in infer else {}
            arrays |= {"grid": infer["grid"]} if "grid" in infer else {}
            if not callable(diffusion := dynamics_of(fn).diffusion):
                arrays["diffusion"] = diffusion
        arrays |= {"fn": detached(fn, jnp.asarray(site["value"]).dtype), "scale": site["scale"]}
    return Statement(facts, {key: hold(value) for key, value in arrays.items()})


def _run(
    model: Callable[[], object], key: Array, whole: bool, only: Collection[str] | None
) -> dict[str, Message]:
    ranks: dict[str, int] = {}
    unplaced: dict[str, list[int]] = {}

    def supply(site: Message) -> object:
        name, kind = site["name"], role(site)
        if kind != "hyper":
            check_open_site(site)
            value = jnp.arange(site["args"][0]) if whole and kind == "plate" else None
            if kind != "path":
                return _marked(Stage.VALUE, site, placeholder(site) if value is None else value)
            site["free"] = _marked(Stage.VALUE, site, jnp.ones(site["fn"].shape()))
            return dynamics_of(site["fn"]).natural(site["free"])
        if only is not None and name not in only:
            return None
        if site["type"] == "sample":
            check_latent(site)
        if site.get("scan_order") and "_scan_current_index" not in site["infer"]:
            raise refuse_in_control_flow(name, "a site in a cond in a scan", "Sample it before.")
        if (value := _hyperparameter(site, len(ranks), key)) is not None:
            ranks[name] = jnp.ndim(value) if site["type"] == "sample" else 0
        return value

    def answer(name: str, question: Question) -> object:
        if not isinstance(question.facts, list):  # it asks for a grid
            return None
        unplaced[name] = question.facts
        return NotImplemented

    sites = trace_with(model, supply, key, Answers(None, answer))
    for name in (name for name, states in unplaced.items() if not states):
        raise ValueError(f"Site '{name}': no latent_sde calls this gp_drift. Use or remove it.")
    if unplaced:
        raise Unplaced({name: states[0] for name, states in unplaced.items()})
    check_control_flow(sites, ranks)
    return sites


def record(
    model: Callable[..., object],
    arguments: Arguments,
    choices: Choices,
    *,
    whole: bool = False,
    only: Collection[str] | None = None,
) -> ModelTrace:
    """Run the model, with a random key and the data as the inputs of its program.

    If ``whole``, a subsampled plate has all its members. If ``only`` names some hyperparameters,
    the other latent sites are simply drawn. Of the ``choices``, grids are left to each replay.
    """
    chosen, statements = choices.replace(grids={}).applied_to(model), {}

    def run(hold: Callable[[object], Held], bits: Array, *data: Array) -> None:
        args, kwargs, hidden = arguments.with_hidden(data)
        seen = Hide(chosen, hidden) if hidden else chosen
        sites = _run(lambda: seen(*args, **kwargs), from_key_bits(bits), whole, only)
        statements.update({name: _statement(site, hold) for name, site in sites.items()})

    inputs: list[ArrayLike] = [np.zeros(2, np.uint32), *arguments.data]
    try:
        recording, arrays = apart_from_float32(
            lambda: Recording(run, inputs), (model, arguments.leaves)
        )
    except (TypeError, ValueError) as error:
        if mixes_precisions(error):
            error.add_note(_FLOAT32_NOTE)
        raise
    # They are sorted because NumPyro flattens a distribution in another order in each process.
    floats = (a for a in arrays if a.ndim and jnp.issubdtype(a.dtype, jnp.floating))
    constants = {digest([array]): array for array in floats}
    facts = str([statement.facts for statement in statements.values()])
    number = digest([recording.digest, facts])
    return ModelTrace(recording, statements, [constants[n] for n in sorted(constants)], number)
