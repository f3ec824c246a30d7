"""Block-tridiagonal Gaussian algebra, in JAX alone. Private."""
