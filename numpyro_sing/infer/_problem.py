"""A model bound to its arguments, with what is known of its structure."""

from __future__ import annotations

import dataclasses
import math
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..data._arrays import as_array, is_array_like
from ..data._limits import require_memory
from ._rules import Rule

Values = dict[str, Any]


class Path(NamedTuple):
    """A latent path. Its chain is stored with the batch flattened, ``(B, T, D)``."""

    name: str
    batch_shape: tuple[int, ...]
    size: int
    dim: int
    kind: str  # "exact", "affine", "general", or "driven" by another path
    linear: bool  # whatever the kind, the prior is Gaussian
    padded: bool
    gp: str | None  # the site of the inducing values, if they are inferred
    drift_degree: float  # of the log transition density, in the earlier state
    noise_varies: bool  # with the state
    closed_form: int  # the number of inducing points, if the drift's expectations are analytic
    drift_rule: Rule | None = None
    rule: Rule | None = None

    @property
    def trials(self) -> int:
        return math.prod(self.batch_shape)

    @property
    def points(self) -> int:
        return self.trials * self.size


class Term(NamedTuple):
    """A part of the log density other than a path's own transitions."""

    name: str
    paths: tuple[str, ...]
    degree: float
    size: int
    kind: str = "constant"  # or "quadratic", "local", "joint": how its expectation is taken
    resolution: str = "none"  # or "trial", "time": how finely its entries can be attributed


class Hyper(NamedTuple):
    """A ``param`` site or a latent site other than a path."""

    name: str
    sampled: bool
    tree: Any
    shapes: tuple[tuple[int, ...], ...]  # of its unconstrained leaves
    bounded: bool
    improper: bool = False
    in_dynamics: bool = True  # a drift or a diffusion reads it
    hierarchical: bool = False  # its prior's scale depends on another sampled site

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)


class Minibatch(NamedTuple):
    plate: str
    total: int
    size: int


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Structure:
    """Everything about a model that is fixed when it is compiled."""

    paths: tuple[Path, ...]
    terms: tuple[Term, ...]
    hypers: tuple[Hyper, ...]
    minibatch: Minibatch | None
    path_free: tuple[str, ...] = ()  # the deterministic sites that read no path
    joint_rule: Rule | None = None
    parallel: bool | None = None
    mesh: Any = None  # the devices that share the trials
    traced: bool = True  # the model's arguments are inputs of compiled code, not constants
    concave: bool = False  # the likelihood is log-concave, as far as probes can tell

    @property
    def weight(self) -> float:
        return 1.0 if self.minibatch is None else self.minibatch.total / self.minibatch.size

    @property
    def attributed(self) -> bool:
        """Whether the ELBO is a sum over trials whose terms are known, given a GP's posterior."""
        known = all(term.resolution != "none" for term in self.terms if term.paths)
        return len(self.paths) == 1 and known

    @property
    def separable(self) -> bool:
        """Whether nothing at all ties the trials together."""
        return self.attributed and self.paths[0].gp is None

    @property
    def conjugate(self) -> bool:
        """Whether the posterior is Gaussian, with every expectation in closed form."""
        quadratic = all(term.kind == "quadratic" for term in self.terms if term.paths)
        return quadratic and all(path.kind in ("exact", "affine") for path in self.paths)

    @property
    def time_resolved(self) -> bool:
        return self.separable and all(t.resolution == "time" for t in self.terms if t.paths)

    @property
    def unimodal(self) -> bool:
        return self.concave and all(path.linear for path in self.paths)

    @property
    def sampled(self) -> tuple[Hyper, ...]:
        return tuple(hyper for hyper in self.hypers if hyper.sampled)

    @property
    def groups(self) -> int:
        """The number of step sizes."""
        return self.paths[0].trials if self.attributed else 1

    def signature(self) -> dict[str, Any]:
        """The latent sites and their shapes, as plain data."""
        sites: dict[str, Any] = {}
        for path in self.paths:
            batch = (self.minibatch.total,) if self.minibatch else path.batch_shape
            sites[path.name] = ["path", [*batch, path.size, path.dim]]
        for order, hyper in enumerate(self.hypers):
            kind = "sample" if hyper.sampled else "param"
            sites[hyper.name] = [f"{kind} {order + 1}", *map(list, hyper.shapes)]
        return sites

    def rules(self) -> dict[str, Rule]:
        found = {"joint": self.joint_rule}
        for path in self.paths:
            found |= {f"{path.name}/drift": path.drift_rule, f"{path.name}/likelihood": path.rule}
        return {name: rule for name, rule in found.items() if rule is not None}

    def terms_of(self, kind: str, path: str | None = None) -> tuple[Term, ...]:
        return tuple(t for t in self.terms if t.kind == kind and (path is None or path in t.paths))


_TRACED = object()
_BY_VALUE = (bool, int, float, str, type(None), types.FunctionType)


@jax.tree_util.register_static
class Program:
    """A model with those of its arguments that are not traced, and its compiled functions."""

    def __init__(self, model: Callable[..., Any], tree: Any, leaves: list[Any]) -> None:
        self.model, self.tree, self.leaves = model, tree, leaves
        self.compiled: dict[Any, Any] = {}

    def arguments(self, data: list[Array]) -> tuple[tuple, dict]:
        traced = iter(data)
        leaves = [next(traced) if leaf is _TRACED else leaf for leaf in self.leaves]
        return jax.tree.unflatten(self.tree, leaves)

    def matches(self, tree: Any, leaves: list[Any], *, by_identity: bool) -> bool:
        def same(a: Any, b: Any) -> bool:
            if isinstance(a, _BY_VALUE):
                return type(a) is type(b) and a == b
            return a is b and (by_identity or a is _TRACED)

        return tree == self.tree and all(map(same, leaves, self.leaves))


def widen(value: Any) -> Array:
    """As a JAX array of 64 bits, where it holds numbers."""
    for kind, wide in ((jnp.floating, jnp.float64), (jnp.signedinteger, jnp.int64)):
        if jnp.issubdtype(jnp.result_type(value), kind):
            if isinstance(value, jax.Array):
                return value if value.dtype == wide else value.astype(wide)
            return jax.device_put(np.array(value, wide))
    return jnp.asarray(value)


def split_arguments(args: tuple, kwargs: dict, *, traced: bool) -> tuple[Any, list, list[Array]]:
    """Separate the arrays that compiled code takes as input from the rest."""
    leaves, tree = jax.tree.flatten((args, kwargs), is_leaf=is_array_like)
    data = []
    for i, leaf in enumerate(leaves):
        if traced and (isinstance(leaf, float | np.floating | jax.Array) or is_array_like(leaf)):
            array = leaf if isinstance(leaf, float | np.floating) else as_array(leaf, "An argument")
            what = f"A model argument of shape {np.shape(array)}"
            require_memory(16.0 * np.size(array), what, "Use a coarser grid or fewer trials.")
            data.append(widen(array))
            leaves[i] = _TRACED
    return tree, leaves, data


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """What every compiled function takes first.

    ``owners`` gives, for the leading axes of each term, the flat grid point that an entry reads, or
    the number of points if there is none. ``relaxation`` multiplies a nonlinear path's drift and
    its noise variance, and differs from one only while a start is sought.
    """

    program: Program
    data: list[Array]
    structure: Structure
    owners: dict[str, Array]
    relaxation: Any = dataclasses.field(default_factory=lambda: np.ones(2))

    def replace(self, **changes: Any) -> Problem:
        return dataclasses.replace(self, **changes)
