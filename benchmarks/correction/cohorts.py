"""Random cohorts beside a filter on a grid, with effects that are not normal.

Each subject has one random effect: its level, its rate of return or its noise. Subjects have from
no readings to twelve, with exposures that span a factor of a thousand, and may start at a known
state.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

from benchmarks.report import header, parser, row, timed_run
from numpyro_sing import SING, latent_sde, observe

SUBJECTS, TIMES, STATES = 12, np.arange(12.0), np.linspace(-7, 7, 281)
PRIORS = {
    "Student-t": (lambda: dist.StudentT(3.0, 0.0, 0.7), np.linspace(-15, 15, 301)),
    "two modes": (
        lambda: dist.MixtureSameFamily(
            dist.Categorical(jnp.array([0.7, 0.3])), dist.Normal(jnp.array([-1.0, 1.5]), 0.3)
        ),
        np.linspace(-3, 3.5, 131),
    ),
    "Laplace": (lambda: dist.Laplace(0.0, 0.7), np.linspace(-7, 7, 201)),
    "gamma": (lambda: dist.Gamma(4.0, 8.0), np.linspace(0.03, 2.2, 120)),
    "beta": (lambda: dist.Beta(2.0, 3.0), np.linspace(0.005, 0.995, 100)),
}
LIKELIHOODS = {
    "Poisson": lambda u, exposure: dist.Poisson(exposure * jnp.exp(u)),
    "Bernoulli": lambda u, exposure: dist.Bernoulli(logits=u * exposure**0.25),
    "Gaussian": lambda u, exposure: dist.Normal(u, exposure**-0.5),
    "Student-t": lambda u, exposure: dist.StudentT(3.0, u, exposure**-0.5),
}


class Cohort(NamedTuple):
    prior: str
    role: str
    likelihood: str
    known_start: bool


COHORTS = [
    Cohort("two modes", "level", "Poisson", False),
    Cohort("Student-t", "level", "Bernoulli", True),
    Cohort("gamma", "noise", "Gaussian", True),
    Cohort("beta", "rate", "Poisson", True),
    Cohort("Laplace", "level", "Student-t", False),
    Cohort("gamma", "noise", "Poisson", False),
]


def parts(cohort, effect):
    usual = {"level": 0.0, "rate": 0.4, "noise": 0.5}
    return [effect if role == cohort.role else own + 0 * effect for role, own in usual.items()]


def make_model(cohort):
    def model(exposure, y=None):
        start = jnp.zeros(1)
        start = dist.Delta(start, event_dim=1) if cohort.known_start else dist.Normal(start, 0.6)
        with numpyro.plate("subjects", SUBJECTS):
            level, rate, noise = parts(cohort, numpyro.sample("effect", PRIORS[cohort.prior][0]()))
            own = jnp.stack([rate, noise], -1)[:, None] * jnp.ones((len(TIMES), 1))
            x = latent_sde(
                "x", lambda x, t, v: -v[0] * x, lambda x, t, v: v[1], start, TIMES, inputs=own
            )
            signal = level[:, None] + x[..., 0]
            observe("y", LIKELIHOODS[cohort.likelihood](signal, exposure[:, None]).to_event(1), y)

    return model


def draw(cohort, seed):
    rng = np.random.default_rng([COHORTS.index(cohort), seed])
    exposure = np.exp(rng.uniform(np.log(0.03), np.log(30), SUBJECTS))
    y = np.array(
        numpyro.handlers.trace(numpyro.handlers.seed(make_model(cohort), seed)).get_trace(exposure)[
            "y"
        ]["value"],
        float,
    )
    y[rng.uniform(size=y.shape) > rng.uniform(size=(SUBJECTS, 1)) ** 2] = np.nan
    return exposure, y


def exact(cohort, exposure, y):
    """The means and sds of each subject's effect and states, and the log evidence."""
    prior, grid = PRIORS[cohort.prior]
    level, rate, noise = (own[:, None, None] for own in parts(cohort, grid))
    move = special.softmax(stats.norm.logpdf(STATES, (1 - rate) * STATES[:, None], noise), -1)
    first = special.softmax(-0.5 * (STATES / (1e-6 if cohort.known_start else 0.6)) ** 2)
    first = np.exp(np.asarray(prior().log_prob(grid)))[:, None] * (grid[1] - grid[0]) * first
    means, squares, evidence = [], [], 0.0
    for size, own in zip(exposure, y, strict=True):
        fn = LIKELIHOODS[cohort.likelihood](level[:, 0] + STATES, size)
        seen = [1.0 if np.isnan(one) else np.exp(np.asarray(fn.log_prob(one))) for one in own]
        joint, later = [first * seen[0]], np.ones_like(first)
        for one in seen[1:]:
            joint.append((joint[-1][:, None] @ move)[:, 0] * one)
        total = joint[-1].sum()
        for i in reversed(range(len(TIMES) - 1)):
            later = (move @ (later * seen[i + 1])[..., None])[..., 0]
            joint[i] = joint[i] * later
        effect, states = joint[-1].sum(1) / total, np.sum(joint, 1) / total
        means.append([effect @ grid, *(states @ STATES)])
        squares.append([effect @ grid**2, *(states @ STATES**2)])
        evidence += np.log(total)
    return np.array(means), np.sqrt(np.maximum(squares - np.square(means), 0)), evidence


def measure(sing, cohort, seed):
    """The fit, the largest shift of an effect or a state, and the error of the log evidence."""
    args = draw(cohort, seed)
    result, (mean, sd, evidence) = timed_run(sing, seed, 200, *args).result, exact(cohort, *args)
    draws = jax.device_get(result.sample_posterior(seed, 1000))
    found = np.column_stack([draws["effect"].mean(0), draws["x"].mean(0)[..., 0]])
    shift = np.max(np.abs(found - mean) / np.maximum(sd, 1e-6))
    return result, shift, abs(result.log_evidence - evidence)


def main():
    seeds = parser(__doc__).parse_args().seeds
    header(
        "cohort",
        "start",
        "corrected",
        "shift, sd",
        "error in log p(y)",
    )
    for cohort in COHORTS:
        sing = SING(make_model(cohort))
        fits = (measure(sing, cohort, seed) for seed in range(seeds))
        errors = [errors for result, *errors in fits if result.diagnostics.corrected]
        worst = (f"{figure:.2f}" for figure in np.max(errors, 0)) if errors else ["", ""]
        start = "known" if cohort.known_start else "normal"
        row("{}, {}, {}".format(*cohort), start, f"{len(errors)} of {seeds}", *worst)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
