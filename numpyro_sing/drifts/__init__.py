"""Drift objects and kernels. Private: import them from ``numpyro_sing``."""
