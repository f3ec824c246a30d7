"""What a distribution may or may not tell of itself."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike

from ._missing import unwrap


def hint(ask: Callable[[], ArrayLike], shape: tuple[int, ...]) -> Array | None:
    """A moment or a quantile, with this shape, or ``None`` if the distribution does not give it.

    NumPyro promises only a density. The rest may be absent, divide a Python number by zero, or
    import a package that is missing or broken, so any exception counts as no answer.
    """
    try:
        with np.errstate(all="ignore"):
            return jnp.broadcast_to(jnp.asarray(ask(), float), shape)
    except Exception:
        return None


def is_flat(fn: dist.Distribution) -> bool:
    """Whether it is an ``ImproperUniform``, or is made from one."""
    base = getattr(fn, "base_dist", None)
    return isinstance(fn, dist.ImproperUniform) or (base is not None and is_flat(base))


def is_improper(fn: dist.Distribution) -> Array | bool:
    """Whether some entry's density is a constant, because it is flat or is masked."""
    masks = [jnp.all(mask) for mask, _ in unwrap(fn)[1]]
    return is_flat(fn) or (bool(masks) and ~jnp.stack(masks).all())
