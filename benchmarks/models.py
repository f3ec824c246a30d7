"""NumPyro models of the simulated tasks."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.distributions.constraints import positive

from numpyro_sing import (
    LinearDrift,
    NeuralDrift,
    PolynomialDrift,
    gp_drift,
    inducing_grid,
    kernels,
    latent_sde,
    observe,
    pca_loadings,
)


def known(task, initial_variance):
    """The true model of a task, with x(0) ~ N(0, initial_variance I), and its arguments."""
    initial = dist.Normal(jnp.zeros((len(task.paths), task.paths.shape[-1])), initial_variance**0.5)

    def model(times, y=None):
        mean = task.readout(latent_sde("x", task.drift, task.diffusion, initial, times))
        if "noise_variance" in task.parameters:
            observe("y", dist.Normal(mean, task.parameters["noise_variance"] ** 0.5), y)
        else:
            observe("y", dist.Poisson(mean), y)

    return model, (task.times, task.observations)


def learned_drift(family, scores, *, inducing=12, hidden=(64, 64), scale=1.0):
    """A function that makes a drift of ``family`` inside a model, for states like ``scores``."""
    dim, points = (
        scores.shape[-1],
        inducing_grid(scores, inducing, margin=0.5) if inducing else None,
    )

    def make():
        if family == "cubic":
            shape = (dim, PolynomialDrift.num_features(dim, 3))
            return PolynomialDrift(numpyro.param("coefficients", jnp.zeros(shape)))
        if family == "neural":
            layers = numpyro.param("net", lambda key: NeuralDrift.init_layers(key, dim, hidden))
            numpyro.factor("weight_decay", -NeuralDrift(layers).penalty(scale))
            return NeuralDrift(layers)
        if family == "linear":
            return LinearDrift(numpyro.param("matrix", -jnp.eye(dim)))
        lengthscale = numpyro.param("lengthscale", 1.0, constraint=positive)
        variance = numpyro.param("variance", 1.0, constraint=positive)
        return gp_drift("f", kernels.RBF(lengthscale, variance), points)

    return make


def fitted_drift(result):
    params = result.params
    if "coefficients" in params:
        return PolynomialDrift(params["coefficients"])
    return NeuralDrift(params["net"]) if "net" in params else result.drifts["f"]


def unknown(task, family, *, diffusion=None, batch_size=None, **drift_options):
    """A model that learns the drift and Gaussian outputs from a PCA start, and its arguments."""
    trials, _, dim = task.paths.shape
    loadings, offset, scores = pca_loadings(task.observations, dim)
    make_drift = learned_drift(family, scores, **drift_options)

    def model(times, y=None):
        drift = make_drift()
        weights, bias = numpyro.param("loadings", loadings), numpyro.param("offset", offset)
        noise = numpyro.param("noise", jnp.full(len(offset), 0.5), constraint=positive)
        with numpyro.plate("trials", trials, subsample_size=batch_size):
            x = latent_sde(
                "x", drift, diffusion or task.diffusion, dist.Normal(jnp.zeros(dim), 3.0), times
            )
            seen = None if y is None else numpyro.subsample(y, event_dim=2)
            observe("y", dist.Normal(x @ weights.T + bias, noise).to_event(2), seen)

    return model, (task.times, task.observations)
