"""Measures of inferred paths and learned drifts. They return NumPy values, in float64."""

from numpyro_sing.analysis._fixed_points import fixed_points
from numpyro_sing.analysis._forward import forward_r2
from numpyro_sing.analysis._metrics import affine_alignment, dynamics_rmse, latents_rmse

__all__ = ["affine_alignment", "dynamics_rmse", "fixed_points", "forward_r2", "latents_rmse"]
