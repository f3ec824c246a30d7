"""NumPyro distributions over paths. Private: import them from ``numpyro_sing``."""
