"""Measures of inferred paths, drifts, rates and predictions. They return NumPy float64 values."""

from .analysis import (
    affine_alignment,
    bits_per_spike,
    crps,
    dynamics_rmse,
    fixed_points,
    forward_r2,
    latents_rmse,
)

__all__ = [
    "affine_alignment",
    "bits_per_spike",
    "crps",
    "dynamics_rmse",
    "fixed_points",
    "forward_r2",
    "latents_rmse",
]
