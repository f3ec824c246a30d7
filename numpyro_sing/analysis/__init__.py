"""What is done with a fit. Private: import from ``numpyro_sing``."""
