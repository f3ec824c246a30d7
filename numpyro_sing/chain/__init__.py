"""Gaussian Markov chains: block-tridiagonal algebra and scans, in JAX alone."""

from numpyro_sing.chain import linalg
from numpyro_sing.chain._chain import Chain, entropy, kl, log_normalizer, log_prob, precision
from numpyro_sing.chain._scans import affine_scan, factorize, marginal_covariance, sample

__all__ = [
    "Chain",
    "affine_scan",
    "entropy",
    "factorize",
    "kl",
    "linalg",
    "log_normalizer",
    "log_prob",
    "marginal_covariance",
    "precision",
    "sample",
]
