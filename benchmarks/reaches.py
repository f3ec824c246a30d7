"""A Poisson linear dynamical system on a monkey's reaches, beside variational EM in NumPy.

The drift, the diffusion, the first state and the readout are all learned, from one start. A quarter
of the trials is kept back. Their paths are inferred from three quarters of the neurons, and the
other neurons are scored.
"""

import argparse
import multiprocessing
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints
from scipy.linalg import expm

from benchmarks import poisson_em, real, report
from numpyro_sing import SING, LinearDrift, latent_sde, metrics, observe, pca_loadings

MERGED, WIDTH = 4, 0.02  # recorded bins in one bin of the model, and its seconds
DECAY = 5.0  # a second, of the first guess, whose states have unit variance
ROUNDS, MAX_STEPS, REPEATS = 100, 1000, 3


def all_counts():
    counts = np.load(real.data_path("mc_maze_large.npz"))["counts"]
    return counts.reshape(len(counts), -1, MERGED, counts.shape[-1]).sum(2).astype(float)


def first_system(loadings, offset):
    """EM's start, which is that of ``reach_model``."""
    eye = np.eye(loadings.shape[1])
    step = expm(-DECAY * WIDTH * eye)
    return poisson_em.System(step, eye - step @ step, 0 * eye[0], eye, np.c_[loadings, offset])


def load(split):
    """The trials to fit, and those to score."""
    counts = all_counts()
    scored = np.arange(len(counts)) % 4 == split
    return counts[~scored], counts[scored]


def reach_model(loadings, offset, readout="poisson", prior=None):
    """``prior`` is how loadings are held to a standard normal: by a "factor" or a "sample" site."""
    eye = np.eye(loadings.shape[1])

    def model(times, y):
        drift = LinearDrift(numpyro.param("A", -DECAY * eye))
        noise = numpyro.param("L", (2 * DECAY) ** 0.5 * eye, constraint=constraints.lower_cholesky)
        spread = numpyro.param("S0", eye, constraint=constraints.lower_cholesky)
        first = dist.MultivariateNormal(numpyro.param("m0", 0 * eye[0]), scale_tril=spread)
        standard = dist.Normal().expand(loadings.shape).to_event(2)
        c = numpyro.sample("C", standard) if prior == "sample" else numpyro.param("C", loadings)
        if prior == "factor":
            numpyro.factor("penalty", standard.log_prob(c))
        d, family = numpyro.param("d", offset), dist.Poisson
        if readout == "negative binomial":
            shape = numpyro.param("shape", np.full(len(c), 5.0), constraint=constraints.positive)
            family = partial(dist.NegativeBinomial2, concentration=shape)
        with numpyro.plate("trials", len(y)):
            x = latent_sde("x", drift, noise, first, times)
            observe("y", family(jnp.exp(x @ c.T + d)).to_event(2), y)

    return model


class Fits:
    """Fits of one model to one recording, all but the first without compiling."""

    def __init__(self, counts, dim, **choices):
        self.counts, self.times = counts, WIDTH * np.arange(counts.shape[1])
        self.loadings, self.offset, self.scores = pca_loadings(
            counts, dim, family="poisson", smooth=2
        )
        self.sing = SING(reach_model(self.loadings, self.offset, **choices), num_particles=0)

    def run(self, steps=MAX_STEPS, callback=None):
        start = {"x": self.scores, "C": self.loadings}
        options = {"init_params": start, "callback": callback}
        return report.timed_run(self.sing, 0, steps, self.times, self.counts, **options)

    def down_to(self, target):
        return self.run(callback=lambda step, loss: loss <= target)

    def seconds_a_step(self, steps=30):
        """Of a whole call for so many steps."""
        self.run(2)
        return np.median([self.run(steps).seconds for _ in range(REPEATS)]) / steps

    def by_em(self):
        """The loss after its rounds, and the median of their seconds."""
        start, seconds = first_system(self.loadings, self.offset), []
        for _ in range(REPEATS):
            begun = time.perf_counter()
            losses = poisson_em.fit(self.counts, start, np.asarray(self.scores), ROUNDS)[1]
            seconds.append(time.perf_counter() - begun)
        return losses[-1], np.median(seconds)

    def bits(self, result, counts, split=1):
        held = np.arange(counts.shape[-1]) % 4 == split
        frozen = SING(result.frozen_model(), num_particles=0)
        paths = report.timed_run(frozen, 0, 200, self.times, np.where(held, np.nan, counts)).result
        rates = paths.expected(jax.random.key(0))["y"]
        return metrics.bits_per_spike(rates, np.where(held, counts, np.nan))


def race(dim, split):
    counts, scored = load(split)
    fits = Fits(counts, dim)
    target, peer = fits.by_em()
    first = fits.down_to(target).seconds
    again = [fits.down_to(target) for _ in range(REPEATS)]
    seconds, whole = np.median([fit.seconds for fit in again]), fits.run()
    times = (f"{own:.1f} ({own / peer:.1f})" for own in (seconds, first))
    reached = f"{target:.1f}", peer, len(again[0].result.losses), *times
    ended = f"{-whole.elbo:.1f}", whole.steps, whole.seconds
    bits = fits.bits(whole.result, scored, split)
    report.row(dim, split, *reached, *ended, bits, report.peak_gib())
    report.print_warnings(whole.warnings)


def variant(name, dim, choices):
    counts, scored = load(1)
    fits = Fits(counts, dim, **choices)
    step, whole = fits.seconds_a_step(), fits.run()
    report.row(name, step, whole.steps, whole.seconds, fits.bits(whole.result, scored))
    report.print_warnings(whole.warnings)


def enlarged(dim, trials, neurons):
    """Counts drawn around the recording's, repeated so many times."""
    rates = np.tile(load(1)[0], (trials, 1, neurons))
    counts = np.random.default_rng(0).poisson(0.9 * rates + 0.1 * rates.mean((0, 1))).astype(float)
    report.row(*counts.shape[::2], Fits(counts, dim).seconds_a_step(), report.peak_gib())


def apart(function, *args):
    """In a process of its own, which has compiled nothing and held no memory."""
    process = multiprocessing.get_context("spawn").Process(target=function, args=args)
    process.start()
    process.join()


VARIANTS = {
    "Poisson": {},
    "negative binomial": {"readout": "negative binomial"},
    "penalty on the loadings": {"prior": "factor"},
    "prior on the loadings": {"prior": "sample"},
}


def main():
    parser, parts = argparse.ArgumentParser(description=__doc__), ["race", "variants", "growth"]
    parser.add_argument("--dims", type=int, nargs="+", default=[8, 12])
    parser.add_argument("--splits", type=int, nargs="+", choices=range(4), default=[1])
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    if "race" in options.only:
        peer = "EM's loss", "EM, s", "steps to it", "compiled, s (ratio)", "first fit, s (ratio)"
        report.header("D", "split", *peer, "last loss", "steps", "s", "bits a spike", "peak GiB")
        for dim in options.dims:
            for split in options.splits:
                apart(race, dim, split)
    if "variants" in options.only:
        report.header("model", "s a step", "steps", "s", "bits a spike")
        for name, choices in VARIANTS.items():
            apart(variant, name, options.dims[0], choices)
    if "growth" in options.only:
        report.header("trials", "neurons", "s a step", "peak GiB")
        for factors in (1, 1), (10, 1), (1, 10):
            apart(enlarged, options.dims[0], *factors)


if __name__ == "__main__":
    main()
