import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal

from benchmarks import vdp

MATRIX, ROOT = np.array([[-1.0, 2.0], [-1.5, -0.5]]), np.array([[1.0, 0.0], [0.4, 0.7]])
MEAN, COVARIANCE = np.array([0.5, -1.0]), np.array([[2.0, 0.3], [0.3, 1.0]])
DT, T, NOISE, PUSH = 0.001, 501, 0.3, np.array([0.5, -0.2])
DATA = np.full((2, T, 2), np.nan)
DATA[:, ::125] = np.random.default_rng(0).normal(size=(2, 5, 2))
DATA[1, 0] = np.nan


def model(noise=NOISE):
    def log_likelihood(x, y):
        return jax.scipy.stats.norm.logpdf(y, x, noise**0.5).sum()

    parts = ROOT, MEAN, COVARIANCE, log_likelihood, DT * np.arange(T)
    return vdp.Model(lambda x, t: MATRIX @ x, *parts, forcing=PUSH, num_nodes=3)


def kalman_smoother(data, noise=NOISE):
    gain, m, s, evidence, passes = np.eye(2) + DT * MATRIX, MEAN, COVARIANCE, 0.0, []
    for y in data:
        if not np.isnan(y).any():
            total = s + noise * np.eye(2)
            evidence += multivariate_normal.logpdf(y, m, total)
            m, s = m + s @ np.linalg.solve(total, y - m), s - s @ np.linalg.solve(total, s)
        passes.append((m, s, gain @ m + DT * PUSH, gain @ s @ gain.T + DT * ROOT @ ROOT.T))
        m, s = passes[-1][2:]
    means, covariances = [passes[-1][0]], [passes[-1][1]]
    for m, s, next_m, next_s in passes[-2::-1]:
        back = s @ gain.T @ np.linalg.inv(next_s)
        means.append(m + back @ (means[-1] - next_m))
        covariances.append(s + back @ (covariances[-1] - next_s) @ back.T)
    return np.array(means[::-1]), np.array(covariances[::-1]), evidence


@pytest.mark.medium
def test_converges_to_the_kalman_smoother_and_its_gradient():
    result = vdp.fit(model(), DATA, 30, omega=0.7)
    means, covariances, evidence = zip(*map(kalman_smoother, DATA), strict=True)
    np.testing.assert_allclose(result.mean, means, atol=5e-3)
    np.testing.assert_allclose(result.marginal_covariance, covariances, atol=2e-3)
    assert 0 < sum(evidence) - float(result.elbos[-1]) < 0.02

    slope = jax.jit(jax.grad(lambda noise: vdp.elbo(model(noise), result.state, DATA)))(NOISE)
    shifted = sum(kalman_smoother(y, NOISE + 1e-6)[2] for y in DATA)
    assert float(slope) == pytest.approx((shifted - sum(evidence)) / 1e-6, abs=0.05)
