"""Natural-gradient inference for latent SDEs in NumPyro models."""
