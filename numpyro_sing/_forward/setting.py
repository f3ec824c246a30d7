"""A fit as a filter sees it: fixed hyperparameters, and random effects that are still open."""

from __future__ import annotations

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions.transforms import biject_to

from .._bound import bare
from .._fit import Fit, draw_hyperparameters
from .._jax import compiled, new_key
from .._model import Problem, Values, by_trial_shaped, find_effects, read
from .._particles import Normals
from .._warnings import ApproximationWarning, warn

_POSTERIOR_DRAWS = 200  # of effects that were sampled with the other sites, to place a proposal
_LEAST_VARIANCE = 1e-12  # of such an effect, should its draws all be one


def coordinates_of(problem: Problem, values: Values) -> Array:
    """The effects among ``values``, as one ``(B, k)`` array on the unconstrained scale."""
    sites, trials = read(problem, values).sites, problem.structure.paths[0].trials
    free = (
        biject_to(sites[e.name]["fn"].support).inv(values[e.name])
        for e in problem.structure.effects
    )
    return jnp.concatenate(
        [jnp.zeros((trials, 0)), *(jnp.reshape(a, (trials, -1)) for a in free)], 1
    )


@compiled(brief=True)
def _coordinates(problem: Problem, values: Values, draws: Values) -> Array:
    return jax.vmap(lambda own: coordinates_of(problem, values | own))(draws)


@dataclasses.dataclass(frozen=True)
class Setting:
    """``values`` have the effects at their posterior mean, and each GP drift at its own."""

    fit: Fit
    problem: Problem
    values: Values

    @classmethod
    def of(cls, fit: Fit) -> Setting:
        """Effects count as such here, even if they were too few to be integrated out by the fit."""
        if (batch := (structure := fit.state.structure).minibatch) is not None:
            raise ValueError(
                f"Plate '{batch.plate}' is subsampled, and a filter needs all trials. "
                "Fit result.frozen_model() without subsample_size, and use that result."
            )
        drifts = {name: q.mean @ fit.facts["drifts"][name].root.T for name, q in fit.drifts.items()}
        problem, values = bare(fit.problem), jax.device_get(fit.values | drifts)
        if structure.attributed and not structure.effects:
            problem = find_effects(problem, values, None)
        return cls(fit, problem, values)

    def with_effects_known(self) -> Setting:
        structure = self.problem.structure.with_effects_known()
        return dataclasses.replace(self, problem=self.problem.replace(structure=structure))

    def warn_of_known_effects(self) -> None:
        structure = self.problem.structure
        statements = self.problem.program.traces[0].statements
        for hyper in structure.hypers:
            by_trial = any(by_trial_shaped(hyper, path.batch_shape) for path in structure.paths)
            if by_trial and statements[hyper.name].facts["cond_indep_stack"]:
                warn(
                    f"Site '{hyper.name}' is held at its posterior mean, which has seen all the "
                    "data, so predictions look better than they are. It is filtered "
                    "only if each trial reads its own value alone, and the paths share one grid.",
                    ApproximationWarning,
                )

    @functools.cached_property
    def centre(self) -> np.ndarray:
        """The ``(B, k)`` coordinates of the effects."""
        structure = self.problem.structure
        if not structure.effects:
            return np.zeros((structure.paths[0].trials, 0))
        if self.fit.effects is not None:
            return np.asarray(self.fit.effects.mean)
        own = {effect.name: self.values[effect.name][None] for effect in structure.effects}
        return np.asarray(_coordinates(self.problem, self.values, own))[0]

    def posterior(self, random: np.random.Generator) -> Normals:
        """Of the effects' coordinates, roughly."""
        if self.fit.effects is not None:
            return Normals(*jax.device_get(self.fit.effects))
        draws = draw_hyperparameters(self.fit, new_key(random), _POSTERIOR_DRAWS)
        offsets = np.asarray(_coordinates(self.problem, self.values, draws)) - self.centre
        covariance = np.einsum("nbi,nbj->bij", offsets, offsets) / len(offsets)
        floor = _LEAST_VARIANCE * np.eye(offsets.shape[-1])
        return Normals(self.centre, np.linalg.cholesky(covariance + floor))
