"""What is known of a model before it is fitted: its paths, terms and hyperparameters."""

from __future__ import annotations

import dataclasses
import enum
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import PyTreeDef

from ..data import Names
from .choices import Choices, Member


class PathKind(enum.StrEnum):
    """How the expectation of a path's transitions is taken."""

    EXACT = "exact"  # in closed form, for exact steps
    AFFINE = "affine"  # in closed form, for Euler steps
    WALK = "walk"  # in closed form, for a random walk that stands in for them at the start
    GENERAL = "general"  # by quadrature
    DRIVEN = "driven"  # as a joint term, because another path drives it


class TermKind(enum.StrEnum):
    """How the expectation of a term is taken."""

    CONSTANT = "constant"  # it reads no path
    QUADRATIC = "quadratic"  # in closed form
    LOCAL = "local"  # by quadrature at each grid point
    JOINT = "joint"  # by draws of whole paths


class Resolution(enum.StrEnum):
    """How finely the entries of a term can be attributed."""

    NONE = "none"
    TRIAL = "trial"
    TIME = "time"


class Passing(enum.StrEnum):
    """How the model gets its arguments. They are tried in this order."""

    TRACED = "traced"  # plain arrays and floats are inputs of compiled code; the rest, as given
    AS_GIVEN = "as given"  # all are constants of compiled code
    CONVERTED = "converted"  # data frames, lists and their like become traced arrays too


class Guard(enum.IntFlag):
    """What is not finite where it does not count, and is to be kept out of derivatives."""

    NONE = 0
    TERMS = enum.auto()  # NaN constants in the terms
    STATES = enum.auto()  # states at which a missing observation has no density
    ROWS = enum.auto()  # NaN constants in ``inputs``, ``forcing`` or ``jumps``


class Summand(NamedTuple):
    """An array of the terms' traced program whose entries each read one grid point, or none."""

    variable: int
    axes: tuple[int, ...]  # along which that point changes
    loose: bool  # some entries read none


class Path(NamedTuple):
    """A latent path. Its chain is stored with the batch flattened, ``(B, T, D)``."""

    name: str
    batch_shape: tuple[int, ...]
    size: int
    dim: int
    kind: PathKind
    linear: bool  # whatever the kind, the prior is Gaussian
    padded: bool
    gp: str | None  # the site of the inducing values, if they are inferred
    drift_degree: float  # of the log transition density, in the earlier state
    noise_varies: bool  # with the state
    closed_form: int  # the number of inducing points, if the drift's expectations are analytic
    drift_rule: Any = None  # each a Rule of _bound, or None
    rule: Any = None
    summands: tuple[Summand, ...] | None = None  # of the terms that read it alone, if additive
    members: tuple[Member, ...] = ()  # the sites whose states it holds
    factorised: bool = False  # its GP is to keep the paper's posterior
    bounded: bool = False  # some of them have a ``support``
    determined: bool = False  # by the other sites: it has a known first state, and no noise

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
    kind: TermKind = TermKind.CONSTANT
    resolution: Resolution = Resolution.NONE
    penalty: bool = False  # it is a factor on a network's weights, and reads no path


class Hyper(NamedTuple):
    """A ``param`` site or a latent site other than a path."""

    name: str
    sampled: bool
    tree: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]  # of its unconstrained leaves
    bounded: bool
    improper: bool = False
    in_dynamics: bool = True  # a drift or a diffusion reads it
    hierarchical: bool = False  # its prior's scale depends on another sampled site
    elementwise: bool = True  # its constraint binds each entry alone
    in_prior: bool = False  # the prior of another sampled site reads it
    additive: bool = False  # it has a value for each trial, and is Gaussian with a linear path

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
    joint_rule: Any = None
    parallel: bool | None = None
    mesh: Mesh | None = None  # the devices that share the trials
    passing: Passing = Passing.TRACED
    source: int = 0  # the identity of the program that was read
    consulted: tuple[int, ...] = ()  # the arguments whose values decide what the terms read
    headers: tuple[Names | None, ...] = ()  # the traced arguments' columns, if they had names
    num_data: int = 0  # the traced arguments, among which ``consulted`` counts
    imputed: tuple[str, ...] = ()  # unread sites of ``obs_mask``, which integrate to one
    guards: Guard = Guard.NONE
    cautions: tuple[str, ...] = ()  # ways in which the model may not mean what it seems to
    redrawn: tuple[str, ...] = ()  # sites that read random numbers which differ in float32
    choices: Choices = Choices()
    effects: tuple[Hyper, ...] = ()  # sampled sites that are integrated out trial by trial
    concave: bool = False  # the likelihood is log-concave, as far as probes can tell

    @property
    def weight(self) -> float:
        return 1.0 if self.minibatch is None else self.minibatch.total / self.minibatch.size

    @property
    def attributed(self) -> bool:
        """Whether the ELBO is a sum over trials whose terms are known, given a GP's posterior."""
        known = all(term.resolution != Resolution.NONE for term in self.terms if term.paths)
        return len(self.paths) == 1 and known

    @property
    def separable(self) -> bool:
        """Whether nothing at all ties the trials together."""
        return self.attributed and self.paths[0].gp is None

    @property
    def conjugate(self) -> bool:
        """Whether the posterior is Gaussian, with every expectation in closed form."""
        quadratic = all(term.kind == TermKind.QUADRATIC for term in self.terms if term.paths)
        closed = PathKind.EXACT, PathKind.AFFINE, PathKind.WALK
        return quadratic and all(path.kind in closed for path in self.paths)

    @property
    def gaussian(self) -> bool:
        """Whether the chains can hold the posterior, so that the bound is the likelihood."""
        terms = (term for term in self.terms if term.paths)
        quadratic = all(term.degree <= 2 and term.kind != TermKind.JOINT for term in terms)
        return quadratic and all(path.linear for path in self.paths)

    @property
    def exact(self) -> bool:
        """Whether that is so with the random effects integrated out too."""
        return self.gaussian and all(effect.additive for effect in self.effects)

    @property
    def valued(self) -> tuple[Hyper, ...]:
        """The sites that need a value before the paths can be fitted."""
        return self.hypers + self.effects

    def with_effects_known(self) -> Structure:
        """For a filter that is given their values, as it is those of the hyperparameters."""
        return dataclasses.replace(self, hypers=self.valued, effects=())

    @property
    def time_resolved(self) -> bool:
        return self.separable and all(
            t.resolution == Resolution.TIME for t in self.terms if t.paths
        )

    @property
    def unimodal(self) -> bool:
        """Whether the paths have one optimum, at given values of the other sites."""
        return all(path.determined or (self.concave and path.linear) for path in self.paths)

    @property
    def sampled(self) -> tuple[Hyper, ...]:
        return tuple(hyper for hyper in self.hypers if hyper.sampled)

    @property
    def collapsed(self) -> set[str]:
        """The sites of the paths and of their GPs."""
        members = {member.name for path in self.paths for member in path.members}
        return members | {path.gp for path in self.paths if path.gp}

    @property
    def groups(self) -> int:
        """The number of step sizes."""
        return self.paths[0].trials if self.attributed else 1

    def signature(self) -> dict[str, list]:
        """The latent sites and their shapes, as plain data."""
        sites: dict[str, list] = {}
        for path in self.paths:
            batch = (self.minibatch.total,) if self.minibatch else path.batch_shape
            sites[path.name] = ["path", [*batch, path.size, path.dim]]
        for order, hyper in enumerate(self.hypers):
            kind = "sample" if hyper.sampled else "param"
            sites[hyper.name] = [f"{kind} {order + 1}", *map(list, hyper.shapes)]
        for order, hyper in enumerate(self.effects):
            sites[hyper.name] = [f"effect {order + 1}", *map(list, hyper.shapes)]
        return sites

    def rules(self) -> dict[str, Any]:
        found = {"joint": self.joint_rule}
        for path in self.paths:
            found |= {f"{path.name}/drift": path.drift_rule, f"{path.name}/likelihood": path.rule}
        return {name: rule for name, rule in found.items() if rule is not None}

    def all_batches(self) -> list[dict[str, np.ndarray]]:
        """Plate indices that between them cover every trial."""
        if (batch := self.minibatch) is None:
            return [{}]
        starts = range(0, batch.total, batch.size)
        return [{batch.plate: (start + np.arange(batch.size)) % batch.total} for start in starts]

    @property
    def points(self) -> int:
        return sum(path.points for path in self.paths)

    @property
    def num_coordinates(self) -> int:
        return sum(hyper.size for hyper in self.hypers)

    def terms_of(self, kind: TermKind, path: str | None = None) -> tuple[Term, ...]:
        return tuple(t for t in self.terms if t.kind == kind and (path is None or path in t.paths))


def by_trial_shaped(hyper: Hyper, batch: tuple[int, ...]) -> bool:
    """Whether it is sampled, and has the shape of one or more values for each of several trials."""
    return hyper.sampled and math.prod(batch) > 1 and hyper.shapes[0][: len(batch)] == batch
