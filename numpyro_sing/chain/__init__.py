"""Gaussian Markov chains: block-tridiagonal algebra and scans. Private."""

from . import linalg
from ._batching import over_batch
from ._chain import Chain, entropy, following, kl, log_normalizer, log_prob, precision, previous
from ._large import root_and_inverse
from ._product import MAX_UNROLLED, matmul
from ._scans import affine_scan, factorize, marginal_covariance, sample
from ._views import at_points, of_states
