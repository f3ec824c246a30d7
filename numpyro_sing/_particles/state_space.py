"""One path of a model as a state-space model, at a batch of hyperparameters.

A *lane* is one value of the hyperparameters, and a *row* is one trial in one lane. With random
effects, each row has a *bank* of values for them. States are ``(D, n, rows)`` arrays, for n
particles or the n members of the bank.
"""

from __future__ import annotations

import enum
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array

from .._bound import linear_steps
from .._jax import apply_equation
from .._model import (
    Path,
    PathKind,
    Problem,
    Values,
    at_effects,
    constant_terms,
    first_extent,
    likelihood_at_one_time,
    read,
    with_effects,
)
from ..chain.linalg import matvec
from ..distributions import Dynamics, padded_root


class Lanes(NamedTuple):
    """``values`` have a leading axis of lanes. ``effects`` are ``(bank, lanes, trials, k)``."""

    values: Values
    effects: Array


class Moment(NamedTuple):
    """What the model says of a state at one time."""

    log_likelihood: Array  # of that time's data
    mean: Array  # of the next state
    root: Array  # of that state's covariance, (D, K); past a trial's end, the state stays put


class Start(NamedTuple):
    """Independent normals that cover the first state's prior; a known state has no ``spread``."""

    centre: Array  # (D, bank, rows)
    spread: Array


class _Reads(enum.IntFlag):
    """The inputs that a variable of the traced program depends on."""

    LANE = enum.auto()
    EFFECTS = enum.auto()
    POINT = enum.auto()
    STATE = enum.auto()


_Known = dict[Var, Array]


_Found = TypeVar("_Found")


class _Stages:
    """A traced program, run in stages so that nothing is computed more often than it changes."""

    def __init__(self, program: ClosedJaxpr, inputs: Sequence[_Reads]) -> None:
        self.jaxpr = jaxpr = program.jaxpr
        needed = set(map(id, jaxpr.outvars))
        self.equations: list[JaxprEqn] = []
        for eqn in reversed(jaxpr.eqns):
            if not needed.isdisjoint(map(id, eqn.outvars)):
                needed.update(map(id, eqn.invars))
                self.equations.insert(0, eqn)
        self._reads = dict(zip(jaxpr.invars, inputs, strict=True))
        for eqn in self.equations:
            own = functools.reduce(operator.or_, map(self.reads, eqn.invars), _Reads(0))
            self._reads |= dict.fromkeys(eqn.outvars, own)
        # A log link takes the log of an exponential, which XLA would compute.
        powers = (e for e in self.equations if e.primitive is jax.lax.exp_p)
        self._exponents = {id(e.outvars[0]): e.invars[0] for e in powers}
        self.constants = dict(zip(jaxpr.constvars, program.consts, strict=True))
        self.constants = self.run(0, {})

    def reads(self, atom: Var | Literal) -> _Reads:
        return _Reads(0) if isinstance(atom, Literal) else self._reads.get(atom, _Reads(0))

    def stage(self, atom: Var | Literal) -> int:
        """0 for constants; then 1, 2 and 3 for what changes with the lane, point and state."""
        reads = self.reads(atom)
        return 3 if _Reads.STATE in reads else 2 if _Reads.POINT in reads else int(bool(reads))

    def run(self, stage: int, given: _Known) -> _Known:
        known = self.constants | given
        for eqn in (eqn for eqn in self.equations if self.stage(eqn.outvars[0]) == stage):
            inputs = [v.val if isinstance(v, Literal) else known[v] for v in eqn.invars]
            is_log = stage == 3 and eqn.primitive is jax.lax.log_p
            if is_log and isinstance(exponent := self._exponents.get(id(eqn.invars[0])), Var):
                known[eqn.outvars[0]] = known[exponent]
            else:
                known.update(zip(eqn.outvars, apply_equation(eqn, inputs), strict=True))  # type: ignore[arg-type]
        return known

    def passed(self, source: int, target: int) -> list[Var]:
        """The variables of one stage that a later one reads. The last reads all outputs."""
        eqns = (eqn for eqn in self.equations if self.stage(eqn.outvars[0]) == target)
        atoms = [v for eqn in eqns for v in eqn.invars] + list(self.jaxpr.outvars) * (target == 3)
        return list(
            dict.fromkeys(v for v in atoms if isinstance(v, Var) and self.stage(v) == source)
        )


class Row(NamedTuple):
    """What one time's functions read besides the state."""

    shared: list[Array]  # each (rows, ...)
    own: list[Array]  # each (bank, rows, ...): what depends on the random effects


def _step(
    sde: Dynamics, path: Path, trial: Array, time: Array, state: Array
) -> tuple[Array, Array]:
    """The mean and a root of the noise of the step into ``time``."""

    def here(array: Array) -> Array:
        return array[trial if len(array) > 1 else 0, time]

    if path.kind == PathKind.EXACT:
        change, offset, root = map(here, linear_steps(sde, padded_root))
        return state + matvec(change, state) + offset, root
    step = jax.tree.map(here, sde.items(sde.batch_shape))
    root = sde.noise_matrix(state if path.noise_varies else jnp.zeros_like(state), step)
    return state + step.dt[0] * sde.velocity(state, step), jnp.sqrt(step.dt[0]) * root


class StateSpace:
    """To be made inside a compiled function. It is the true model, without any scaffold."""

    def __init__(self, problem: Problem, name: str, lanes: Lanes) -> None:
        (path,) = (path for path in problem.structure.paths if path.name == name)
        self.problem, self.path, self.lanes = problem, path, lanes
        self.bank, self.rows = len(lanes.effects), math.prod(lanes.effects.shape[1:3])
        values = jax.tree.map(lambda a: a[0], lanes.values)
        index, inputs = jnp.zeros((), jnp.int32), jax.tree.leaves(lanes.values)
        program = jax.make_jaxpr(self._moment)(
            values, lanes.effects[0, 0], index, index, jnp.zeros(path.dim)
        )
        roles = [_Reads.EFFECTS, _Reads.POINT, _Reads.POINT, _Reads.STATE]
        self._stages = stages = _Stages(program, [_Reads.LANE] * len(inputs) + roles)
        self._early = list(dict.fromkeys(stages.passed(1, 2) + stages.passed(1, 3)))
        self._late = stages.passed(1, 3) + stages.passed(2, 3)

        def early(values: list[Array], effects: Array) -> list[Array]:
            known = stages.run(1, dict(zip(stages.jaxpr.invars, [*values, effects], strict=False)))
            return [known[var] for var in self._early]

        self._by_lane = self._split(
            self._early, jax.vmap(jax.vmap(early), (None, 0))(inputs, lanes.effects)
        )
        root = stages.reads(stages.jaxpr.outvars[2])
        self.noise_varies, self.noise_is_own = _Reads.STATE in root, _Reads.EFFECTS in root
        self.num_noises = program.out_avals[2].shape[1]

    def _read(self, values: Values, effects: Array) -> tuple[Values, Dynamics]:
        if self.problem.structure.effects:
            values = with_effects(self.problem, values, effects)[0]
        return values, read(self.problem, values).sdes[self.path.name].with_scaffold(None)

    def _moment(
        self, values: Values, effects: Array, trial: Array, time: Array, state: Array
    ) -> Moment:
        path, (values, sde) = self.path, self._read(values, effects)
        anywhere = jnp.zeros((path.trials, path.size, path.dim))
        likelihood = likelihood_at_one_time(self.problem, values, path, anywhere)
        seen = likelihood.at(trial * path.size + time, state) / self.problem.structure.weight
        length = path.size if sde.real_points is None else sde.real_points.sum(1)[trial]
        mean, root = _step(sde, path, trial, jnp.minimum(time + 1, path.size - 1), state)
        if sde.gp is not None:  # with its inducing values given
            step = jax.tree.map(lambda a: a[trial, time + 1], sde.items(sde.batch_shape))
            seen += jnp.where(time + 1 < length, sde.unexplained_step(state, step), 0.0)
        seen = seen if sde.valid is None else jnp.where(time < length, seen, 0.0)
        moving = time + 1 < length
        return Moment(seen, jnp.where(moving, mean, state), jnp.where(moving, root, 0.0))

    def _is_own(self, var: Var) -> bool:
        return _Reads.EFFECTS in self._stages.reads(var)

    def _split(self, variables: list[Var], arrays: list[Array]) -> Row:
        pairs = list(zip(variables, arrays, strict=True))
        return Row(
            [array[0] for var, array in pairs if not self._is_own(var)],
            [array for var, array in pairs if self._is_own(var)],
        )

    def _joined(self, variables: list[Var], row: Row) -> _Known:
        shared, own = iter(row.shared), iter(row.own)
        return {var: next(own if self._is_own(var) else shared) for var in variables}

    def row(self, time: Array) -> Row:
        stages, lanes = self._stages, self.lanes.effects.shape[1]

        def one(by_lane: Row, trial: Array) -> list[Array]:
            point = dict(zip(stages.jaxpr.invars[-3:-1], (trial, time), strict=True))
            known = stages.run(2, self._joined(self._early, by_lane) | point)
            found = (known[var] for var in self._late)
            return [a.astype(float) if a.dtype == bool else a for a in found]  # which vectorises

        by_trial = jax.vmap(one, (None, 0))
        by_lane = jax.vmap(by_trial, (0, None), axis_size=lanes)
        by_member = jax.vmap(by_lane, (Row(None, 0), None), axis_size=self.bank)  # type: ignore[arg-type]
        found = by_member(self._by_lane, jnp.arange(self.path.trials, dtype=jnp.int32))
        flat = [array.reshape(self.bank, self.rows, *array.shape[3:]) for array in found]
        # Without the barrier, XLA would fetch and compute these again for every particle.
        return jax.lax.optimization_barrier(self._split(self._late, flat))

    def at(self, row: Row, states: Array) -> Moment:
        """The ``own`` part of ``row`` has an entry for each of the n ``states`` of a row."""
        stages = self._stages

        def one(row: Row, state: Array) -> Moment:
            given = self._joined(self._late, row).items()
            known = {var: a > 0 if var.aval.dtype == bool else a for var, a in given}  # type: ignore[attr-defined]
            known = stages.run(3, known | {stages.jaxpr.invars[-1]: state})
            outputs = stages.jaxpr.outvars
            return Moment(*(v.val if isinstance(v, Literal) else known[v] for v in outputs))

        each = jax.vmap(jax.vmap(one), (Row(None, 0), 0))  # type: ignore[arg-type]
        found = each(row, jnp.moveaxis(states, 0, -1))
        return Moment(*(jnp.moveaxis(array, (0, 1), (-2, -1)) for array in found))

    def _over_lanes(self, function: Callable[..., _Found], *arrays: Array) -> _Found:
        over_lanes = jax.vmap(function)
        return jax.vmap(over_lanes, (None, *(0,) * (1 + len(arrays))))(*self.lanes, *arrays)

    def start(self) -> Start:
        def one(values: Values, effects: Array) -> tuple[Array, Array]:
            centre, spread = first_extent(self._read(values, effects)[1])
            return centre, math.sqrt(self.path.dim) * spread  # wider than any correlated normal

        found = self._over_lanes(one)
        return Start(*(jnp.moveaxis(a.reshape(self.bank, self.rows, -1), -1, 0) for a in found))

    def first_log_ratio(self, start: Start, states: Array) -> Array:
        """The prior's log density over that of ``start``, at ``(D, n, bank, rows)`` states."""
        dim, count = states.shape[:2]

        def one(values: Values, effects: Array, states: Array) -> Array:
            sde = self._read(values, effects)[1]
            return sde.first_log_prob(states.reshape(count, *sde.batch_shape, dim))

        by_lane = states.reshape(dim, count, *self.lanes.effects.shape[:3]).transpose(2, 3, 1, 4, 0)
        prior = self._over_lanes(one, by_lane)
        prior = jnp.moveaxis(prior.reshape(*by_lane.shape[:-1]), 2, 0).reshape(states.shape[1:])
        centre, spread = start.centre[:, None], start.spread[:, None]
        normal = 0.5 * ((states - centre) / spread) ** 2 + jnp.log(math.sqrt(2 * math.pi) * spread)
        return prior + jnp.where(spread > 0, normal, 0.0).sum(0)

    def outside(self, with_priors: bool) -> tuple[Array, Array]:
        """The log density that belongs to no grid point.

        First the priors of each row's random effects, ``(bank, rows)``, and then the rest,
        ``(lanes,)``, which has the model's other priors if ``with_priors``.
        """
        problem, path = self.problem, self.path

        def one(values: Values, effects: Array) -> tuple[Array, Array]:
            jacobians = priors = jnp.zeros(path.trials)
            if problem.structure.effects:
                values, jacobians, priors = at_effects(problem, values, effects)
            anywhere = jnp.zeros((path.trials, path.size, path.dim))
            rest = likelihood_at_one_time(problem, values, path, anywhere).offset
            rest = rest / problem.structure.weight - priors.sum()
            return jacobians + priors, rest + (
                constant_terms(problem, values) if with_priors else 0
            )

        priors, rest = self._over_lanes(one)
        usual = jnp.argmin(jnp.nan_to_num(jnp.abs(priors), nan=jnp.inf).sum(-1), 0)  # least rounded
        return priors.reshape(self.bank, self.rows), jnp.take_along_axis(rest, usual[None], 0)[0]
