"""A plain NumPy Kalman filter and smoother for one trial, to test against."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.stats import multivariate_normal


class Smoothed(NamedTuple):
    mean: np.ndarray  # (T, D)
    covariance: np.ndarray  # (T, D, D)
    cross_covariance: np.ndarray  # (T-1, D, D): Cov(x[i+1], x[i])
    log_likelihood: float


def discretize(A, b, G, dt):
    """F, c and Q of dx = (A x + b) dt + G dW over a scalar or an array of steps ``dt``.

    ``b`` is (D,), or (*dt.shape, D) for an offset that is constant within each step.
    """
    A, G = np.atleast_2d(np.asarray(A, float)), np.atleast_2d(np.asarray(G, float))
    dt = np.asarray(dt, float)[..., None, None]
    D = len(A)
    eye, zero = np.eye(D), np.zeros((D, D))
    first = expm(np.block([[A, eye], [zero, zero]]) * dt)
    c = np.einsum("...ij,...j->...i", first[..., :D, D:], b * np.ones(D))
    # The vectorised Lyapunov equation has no growing mode, so long steps stay accurate.
    lyapunov = np.zeros((D * D + 1, D * D + 1))
    lyapunov[:-1, :-1] = np.kron(A, eye) + np.kron(eye, A)
    lyapunov[:-1, -1] = (G @ G.T).ravel()
    Q = expm(lyapunov * dt)[..., :-1, -1].reshape(*dt.shape[:-2], D, D)
    return first[..., :D, :D], c, Q


def smooth(m0, P0, F, c, Q, C, d, R, y):
    """Smooth x[i+1] ~ N(F x[i] + c, Q), y[i] ~ N(C x[i] + d, R); NaN entries of y are missing.

    Each of F, c, Q, C, d and R is constant or has a leading time axis.
    """
    y = np.asarray(y, float)
    (T, N), D = y.shape, np.size(m0)

    def over_time(value, *shape):
        return np.broadcast_to(np.asarray(value, float), shape)

    F, c, Q = over_time(F, T - 1, D, D), over_time(c, T - 1, D), over_time(Q, T - 1, D, D)
    C, d, R = over_time(C, T, N, D), over_time(d, T, N), over_time(R, T, N, N)

    m, P = over_time(m0, D), over_time(P0, D, D)
    mean, covariance = np.empty((T, D)), np.empty((T, D, D))
    log_likelihood = 0.0
    for i in range(T):
        if i:
            m, P = F[i - 1] @ m + c[i - 1], F[i - 1] @ P @ F[i - 1].T + Q[i - 1]
        seen = ~np.isnan(y[i])
        if seen.any():
            H, noise = C[i][seen], R[i][np.ix_(seen, seen)]
            residual, S = y[i][seen] - H @ m - d[i][seen], H @ P @ H.T + noise
            log_likelihood += multivariate_normal.logpdf(residual, cov=S)
            gain = np.linalg.solve(S, H @ P).T
            keep = np.eye(D) - gain @ H
            m, P = m + gain @ residual, keep @ P @ keep.T + gain @ noise @ gain.T
        mean[i], covariance[i] = m, P

    cross = np.empty((T - 1, D, D))
    for i in reversed(range(T - 1)):
        predicted = F[i] @ covariance[i] @ F[i].T + Q[i]
        gain = np.linalg.solve(predicted, F[i] @ covariance[i]).T
        mean[i] += gain @ (mean[i + 1] - F[i] @ mean[i] - c[i])
        covariance[i] += gain @ (covariance[i + 1] - predicted) @ gain.T
        cross[i] = covariance[i + 1] @ gain.T
    return Smoothed(mean, covariance, cross, float(log_likelihood))
