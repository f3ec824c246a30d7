"""Non-centred paths for MCMC."""

from typing import Any

import numpyro
import numpyro.distributions as dist
from numpyro.infer.reparam import Reparam

from ..drifts import GPDrift
from ._latent_sde import LatentSDE, dynamics_of


class LatentSDEReparam(Reparam):
    """Sample a path's first state and its noise in place of its states.

    Use it as ``handlers.reparam(model, {"x": LatentSDEReparam()})``. The new sites are
    ``x_initial`` and ``x_noise``; ``x`` becomes deterministic. NUTS mixes far better this way on a
    fine grid or with weak data, and worse where the data pin every state down.
    """

    def __call__(self, name: str, fn: Any, obs: Any) -> tuple[None, Any]:
        if not isinstance(fn, LatentSDE) or obs is not None:
            raise ValueError(
                f"Site '{name}' is not an unobserved latent_sde, so LatentSDEReparam does not "
                "apply. Remove it from the reparam config."
            )
        sde = dynamics_of(fn)
        first: Any = numpyro.sample(f"{name}_initial", fn.initial.expand(fn.batch_shape))
        standard = dist.Normal().expand(fn.batch_shape + sde.innovation_shape).to_event(2)
        noise: Any = numpyro.sample(f"{name}_noise", standard)
        path = sde.integrate(first, noise)
        if isinstance(fn.drift, GPDrift):
            numpyro.factor(f"{name}_conditional_variance", sde.unexplained_drift(path))
        return None, path
