"""Measures of inferred paths and learned drifts. They return NumPy values, in float64."""

from .analysis import affine_alignment, dynamics_rmse, fixed_points, forward_r2, latents_rmse

__all__ = ["affine_alignment", "dynamics_rmse", "fixed_points", "forward_r2", "latents_rmse"]
