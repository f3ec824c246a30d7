"""Turning users' data into arrays. Private: import the helpers from ``numpyro_sing``."""
