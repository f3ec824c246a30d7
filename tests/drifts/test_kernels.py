import jax
import numpy as np
import pytest

from numpyro_sing.kernels import RBF, Linear, SmoothlySwitchingLinear

rng = np.random.default_rng(0)
A, B, W, C = (rng.normal(size=s) for s in [(2, 3, 2), (4, 2), (2, 3), (3, 2)])
M = np.array([0.5, 2.0])


def regimes(x):
    odds = np.append(np.exp(W @ np.append(1, x) / 0.7), 1)
    return odds / odds.sum()


def switching(a, b):
    return ((((a - C) * (b - C)) @ M + 0.3) * regimes(a) * regimes(b)).sum()


@pytest.mark.parametrize(
    ("kernel", "formula"),
    [
        (RBF(M, 3), lambda a, b: 3 * np.exp(-0.5 * np.sum(((a - b) / M) ** 2))),
        (Linear(M, 0.3, C[0]), lambda a, b: (a - C[0]) @ np.diag(M) @ (b - C[0]) + 0.3),
        (SmoothlySwitchingLinear(W, C, M, 0.3, 0.7), switching),
        (SmoothlySwitchingLinear(np.zeros((0, 3))), lambda a, b: a @ b + 1),
        (
            SmoothlySwitchingLinear([[0.0, 0.0]], features=lambda x: x**2),
            lambda a, b: (a @ b + 1) / 2,
        ),
    ],
)
def test_kernels_follow_their_formulas(kernel, formula):
    @jax.jit
    def run(k):
        gradients = jax.grad(lambda k, z: k(z, z).sum(), (0, 1))(k, B)
        return k(A, B), k(A[0, 0], B), k.diagonal(A), gradients

    gram, row, diagonal, gradients = run(kernel)
    pairwise = np.vectorize(formula, signature="(d),(d)->()")
    np.testing.assert_allclose(gram, pairwise(A[..., None, :], B))
    np.testing.assert_allclose(row, gram[0, 0])
    np.testing.assert_allclose(diagonal, pairwise(A, A))
    assert all(np.isfinite(g).all() for g in jax.tree.leaves(gradients))


def test_rbf_in_many_dimensions():
    np.testing.assert_allclose(RBF(2.0)(np.ones(12), np.zeros((1, 12))), [np.exp(-1.5)])


def test_rbf_expectations_match_quadrature():
    mean, root, scale = np.array([0.3, -0.2]), np.array([[0.6, 0], [-0.4, 0.5]]), M + 0.5
    nodes, weights = np.polynomial.hermite_e.hermegauss(50)
    x = mean + np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2) @ root.T
    weights = np.outer(weights, weights).ravel() / (2 * np.pi)
    k = 1.7 * np.exp(-0.5 * (((x[:, None] - B) / scale) ** 2).sum(-1))
    slope = k[..., None] * (B - x[:, None]) / scale**2
    expected = weights @ k, np.tensordot(weights, slope, 1), (k.T * weights) @ k
    batched = jax.jit(jax.vmap(RBF(scale, 1.7).expectations, (0, 0, None)))
    for value, oracle in zip(batched(mean[None], (root @ root.T)[None], B), expected, strict=True):
        np.testing.assert_allclose(value[0], oracle, atol=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RBF(0.0), "positive"),
        (lambda: RBF(variance=M), "scalar"),
        (lambda: RBF(np.ones(3))(A, B), "built for 3 states"),
        (lambda: RBF()(A, B[0]), r"\(M, D\)"),
        (lambda: SmoothlySwitchingLinear(W, C[:2]), "J regimes"),
        (lambda: SmoothlySwitchingLinear(C)(A, B), "3 features"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
