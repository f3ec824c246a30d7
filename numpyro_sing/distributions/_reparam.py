"""Non-centred paths for MCMC."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike
from numpyro.distributions import Distribution
from numpyro.infer.reparam import Reparam

from ._first_state import CutStart, split_first
from ._latent_sde import LatentSDE, dynamics_of, scored_dynamics
from ._questions import Question


class LatentSDEReparam(Reparam):
    """Sample a path's first state and its noise in place of its states.

    Use it as ``handlers.reparam(model, {"x": LatentSDEReparam()})``. The new sites are
    ``x_initial`` and ``x_noise``, or with ``max_step``, ``x_grid_initial`` and ``x_grid_noise``;
    ``x`` becomes deterministic. MCMC needs it where the diffusion is singular. NUTS mixes far
    better this way on a fine grid or with weak data, and worse where the data pin every state down.
    """

    def __call__(
        self, name: str, fn: Distribution, obs: ArrayLike | None
    ) -> tuple[Distribution | None, Array | None]:
        if isinstance(fn, Question):
            fn.reparam = True
            return fn, None
        if not isinstance(fn, LatentSDE) or obs is not None:
            raise ValueError(
                f"Site '{name}' is not an unobserved latent_sde, so LatentSDEReparam does not "
                "apply. Remove it from the reparam config."
            )
        sde = scored_dynamics(fn)
        standard = dist.Normal().expand(fn.batch_shape + sde.innovation_shape).to_event(2)
        first = _sample_first(f"{name}_initial", fn)
        noise = numpyro.sample(f"{name}_noise", standard)
        first = jnp.broadcast_to(first, noise.shape[:-2] + fn.event_shape[1:])
        path = sde.integrate(sde.free(first), noise)
        if sde.gp is not None:
            numpyro.factor(f"{name}_conditional_variance", sde.unexplained_drift(path))
        return None, sde.natural(path)


def _sample_first(name: str, fn: LatentSDE) -> Array:
    first, law = split_first(fn.initial), fn.initial
    if first is not None and first.rest is None:
        return first.value
    if (bounds := dynamics_of(fn).bounds) is not None:
        law = CutStart(law.expand(fn.batch_shape), bounds)
    elif first is not None and first.rest is not None:
        law = first.rest if first.rest.event_dim else first.rest.expand(law.shape()).to_event(1)
    states = numpyro.sample(name, law.expand(fn.batch_shape))
    return states if first is None else jnp.where(first.known, first.value, states)
