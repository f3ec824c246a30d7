"""The evidence lower bound, grid point by grid point, and the target of the next step."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._jax import compiled, split_trials
from .._model import Path, PathKind, Problem, Reading, TermKind, Values, constant_terms, read
from ..chain import Chain, entropy
from ..distributions import Dynamics
from .gp_statistics import Inducing, best_inducing, gp_statistics, transition_integrand
from .likelihood import attribute, expect_joint, expect_local, expect_quadratic
from .targets import Target, join
from .transitions import expect_general, expect_linear, linear_steps, tangent_steps, walk_steps

Chains = dict[str, Chain]


class Evaluation(NamedTuple):
    local: dict[str, Array]  # (B, T) for each path
    rest: Array  # what belongs to no grid point
    inducing: dict[str, Inducing]
    targets: dict[str, Target]

    @property
    def total(self) -> Array:
        return self.rest + sum(part.sum() for part in self.local.values())


def active_steps(path: Path, valid: Array | None) -> Array:
    """The grid points that a real transition leads into."""
    later = jnp.broadcast_to(jnp.arange(path.size) > 0, (path.trials, path.size))
    return later if valid is None else later & valid


def _drift_posteriors(problem: Problem, reading: Reading, chains: Chains) -> dict[str, Inducing]:
    sums: dict[str, PyTree] = {}
    for path in (path for path in problem.structure.paths if path.gp):
        sde = reading.sdes[path.name]
        strength = problem.relaxation[0] / problem.relaxation[1]
        active = active_steps(path, sde.real_points)
        part = gp_statistics(sde, path, chains[path.name], active, strength, problem.structure.mesh)
        assert path.gp is not None
        sums[path.gp] = jax.tree.map(jnp.add, sums[path.gp], part) if path.gp in sums else part
    return {name: best_inducing(*parts) for name, parts in sums.items()}


def _steps(problem: Problem, path: Path, sde: Dynamics, chain: Chain) -> tuple[Array, Array, Array]:
    if path.kind == PathKind.WALK:
        return walk_steps(sde, problem.relaxation[1])
    if path.kind == PathKind.GENERAL:
        return tangent_steps(sde, chain.mean, problem.relaxation)
    return linear_steps(sde)


def _prior(
    problem: Problem,
    path: Path,
    sde: Dynamics,
    chain: Chain,
    inducing: Inducing | None,
    gradient: bool,
) -> tuple[Array, Target | None]:
    """A path's entropy and expected transitions."""
    valid = sde.real_points
    active, value = active_steps(path, valid), entropy(chain)
    value = value if valid is None else jnp.where(valid, value, 0.0)
    if path.kind == PathKind.DRIVEN or path.size == 1:
        zero = jnp.zeros_like(chain.gain)
        return value, Target(jnp.zeros_like(chain.mean), zero, zero) if gradient else None
    if path.kind == PathKind.GENERAL and not path.determined:
        integrand = transition_integrand(sde, path, inducing, problem.relaxation)
        expected, target = expect_general(
            integrand, sde, path, chain, active, gradient, problem.structure.mesh
        )
    else:
        expected, edges = expect_linear(_steps(problem, path, sde, chain), chain, gradient)
        target = None if edges is None else join(edges, active)
    return value + jnp.where(active, expected, 0.0), target


def evaluate(
    problem: Problem,
    values: Values,
    chains: Chains,
    *,
    gradient: bool,
    inducing: dict[str, Inducing] | None = None,
) -> Evaluation:
    """The ELBO, log priors included, with the inducing values at their optimum unless given."""
    structure, weight = problem.structure, problem.structure.weight
    reading, chains = read(problem, values), split_trials(structure.mesh, chains)
    valid = {name: sde.real_points for name, sde in reading.sdes.items()}
    inducing = _drift_posteriors(problem, reading, chains) if inducing is None else inducing
    rest = constant_terms(problem, values, reading)
    rest -= sum(posterior.divergence() for posterior in inducing.values())

    joint: dict[str, Array] = {}
    joint_targets: dict[str, Target] = {}
    if structure.terms_of(TermKind.JOINT):
        joint, joint_targets = expect_joint(problem, values, valid, chains, gradient)

    local, targets = {}, {}
    for path in structure.paths:
        chain, sde = chains[path.name], reading.sdes[path.name]
        value, target = _prior(problem, path, sde, chain, inducing.get(path.gp or ""), gradient)
        value, slopes = weight * value, []
        entries = {
            t.name: joint[t.name]
            for t in structure.terms_of(TermKind.JOINT)
            if t.paths[0] == path.name
        }
        if structure.terms_of(TermKind.QUADRATIC, path.name):
            found, traces, *slope = expect_quadratic(problem, values, valid, path, chain)
            value, entries = value + traces, entries | found
            slopes.append(slope)
        if structure.terms_of(TermKind.LOCAL, path.name):
            found, pair = expect_local(problem, values, valid, path, chain, gradient)
            entries |= found
            slopes.append(list(pair or ()))
        attributed, remainder = attribute(problem, path, entries)
        local[path.name], rest = value + attributed, rest + remainder
        if target is None:
            continue
        for part in (*slopes, joint_targets.get(path.name, ())):
            added = [a + b / weight for a, b in zip(target, part, strict=False)]
            target = Target(*added, *target[len(added) :])
        if (real := valid[path.name]) is not None:
            target = target._replace(
                gradient=jnp.where(real[..., None], target.gradient, 0.0),
                diag=jnp.where(real[..., None, None], target.diag, jnp.eye(path.dim)),
            )
        targets[path.name] = target
    return Evaluation(local, rest, inducing, targets)


@compiled(shared=True)
def measure(problem: Problem, values: Values, chains: Chains) -> Evaluation:
    """The ELBO alone."""
    return evaluate(problem, values, chains, gradient=False)


@compiled(shared=True)
def slope(
    problem: Problem, values: Values, chains: Chains, inducing: dict[str, Inducing]
) -> Values:
    """The ELBO's gradient in the hyperparameters. At the optimal chains it is the collapsed one."""
    free = {hyper.name: values[hyper.name] for hyper in problem.structure.hypers}

    def total(free: Values) -> Array:
        return evaluate(problem, values | free, chains, gradient=False, inducing=inducing).total

    return jax.grad(total)(free)
