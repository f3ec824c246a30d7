"""NumPyro models of the simulated tasks."""

import jax.numpy as jnp
import numpyro.distributions as dist

from numpyro_sing import latent_sde, observe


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
