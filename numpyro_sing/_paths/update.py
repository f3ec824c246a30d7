"""The paper's natural-gradient update of one chain."""

from __future__ import annotations

from jaxtyping import Array, Float

from .._bound import Target
from ..chain import Chain, factorize, precision


def natural_gradient_step(
    chain: Chain,
    whiten: Array,
    target: Target,
    step_size: Float[Array, " B"],
    parallel: bool | None,
) -> tuple[Chain, Float[Array, "B T D"]]:
    """Move the natural parameters a share ρ of the way to the target; also return the shift.

    With F the expected log joint density, and Λ* the target's precision::

        Λ ← (1 - ρ) Λ + ρ Λ*
        m ← m + ρ Λ⁻¹ ∂F/∂m

    This is the paper's update of (h, J, L), centred on the mean m to avoid differences of large
    second moments. A trial whose new Λ is not positive definite gets a chain that is not finite.
    ``whiten`` is the inverse of the chain's scales.
    """
    rho, (diag, lower) = step_size[:, None, None, None], precision(chain, whiten)
    diag = (1 - rho) * diag + rho * target.diag
    lower = (1 - rho) * lower + rho * target.lower
    move = factorize(diag, lower, rho[..., 0] * target.gradient, parallel=parallel)
    return move._replace(mean=chain.mean + move.mean), move.mean
