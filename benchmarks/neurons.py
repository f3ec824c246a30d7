"""Unsupervised two-dimensional Poisson models of real recordings.

Each model is fitted to all neurons in the first half. In the second half every fourth neuron is
held out, the path is inferred from the rest with everything else frozen, and the held-out counts
are scored, in bits a spike above a constant rate.
"""

import argparse
import itertools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions.constraints import positive
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize
from scipy.stats import poisson

from benchmarks import models, real, report
from numpyro_sing import SING, latent_sde, observe, pca_loadings, stack_trials

BIN = 2  # recorded bins of 50 ms in one bin of the model
LONGEST = 80  # longer segments are cut, so that little of the batch is padding


def trials(values, segment):
    """Segments as trials of merged bins, padded with NaN."""
    pieces = []
    for part in np.split(values, np.flatnonzero(np.diff(segment)) + 1):
        merged = part[: len(part) // BIN * BIN].reshape(-1, BIN, *part.shape[1:]).sum(1)
        pieces += np.array_split(merged, -(-len(merged) // LONGEST)) if len(merged) else []
    return stack_trials(pieces)


def smoothed(counts):
    """Square roots of the counts, smoothed over time."""
    seen = np.isfinite(counts)
    weight = gaussian_filter1d(seen.astype(float), 2.0, axis=1)
    total = gaussian_filter1d(np.sqrt(np.nan_to_num(counts)), 2.0, axis=1)
    return np.where(seen, total / np.maximum(weight, 1e-9), np.nan)


def poisson_regression(scores, counts):
    """Weights and offsets of a log-linear readout."""
    seen = np.isfinite(scores).all(-1)
    design, y = np.c_[scores[seen], np.ones(seen.sum())], counts[seen]

    def loss(flat):
        rate = design @ flat.reshape(3, -1)
        return np.sum(np.exp(rate) - y * rate) / len(y), (
            design.T @ (np.exp(rate) - y)
        ).ravel() / len(y)

    fitted = minimize(loss, np.zeros(3 * y.shape[1]), jac=True, method="L-BFGS-B").x.reshape(3, -1)
    return fitted[:2].T, fitted[2]


def spiking_model(family, scores, loadings, offset):
    make_drift = models.learned_drift(family, scores, inducing=7)

    def model(times, lengths, counts=None):
        weights, bias = numpyro.param("loadings", loadings), numpyro.param("offset", offset)
        sigma = numpyro.param("sigma", 0.5, constraint=positive)
        x = latent_sde(
            "x", make_drift(), sigma, dist.Normal(jnp.zeros(2), 1.0), times, lengths=lengths
        )
        observe("counts", dist.Poisson(jnp.exp(x @ weights.T + bias)), counts)

    return model


def bits(counts, rates, baseline):
    seen = np.isfinite(counts)
    gain = poisson.logpmf(counts, rates) - poisson.logpmf(counts, baseline)
    return float(gain[seen].sum() / counts[seen].sum() / np.log(2))


def angle_errors(centre, fitted, tested):
    """The errors, in degrees, of a smooth map from the angle about ``centre`` to the head's.

    ``fitted`` and ``tested`` each hold states and head angles.
    """
    own, other = (np.arctan2(*(states - centre).T) for states, _ in (fitted, tested))
    knots = np.linspace(-np.pi, np.pi, 181)
    mapped = np.exp(200 * (np.cos(knots[:, None] - own) - 1)) @ np.exp(1j * fitted[1])
    decoded = np.interp(other, knots, mapped / np.abs(mapped))
    return np.degrees(np.angle(decoded * np.exp(-1j * tested[1])))


def ring_error(states, angles):
    """The error on the second half. The map, and the centre of the ring, are fitted on the first.

    The ring has a dent where no cell fires, so the middle of the cloud can lie on the ring itself.
    """
    first, second = (
        (x[np.isfinite(a)], a[np.isfinite(a)]) for x, a in zip(states, angles, strict=True)
    )
    thinned = tuple(part[::4] for part in first)
    sides = np.linspace(*np.quantile(first[0], [0.05, 0.95], axis=0), 13).T
    centre = min(
        itertools.product(*sides), key=lambda c: np.median(abs(angle_errors(c, thinned, thinned)))
    )
    errors = angle_errors(centre, first, second)
    return f"{np.median(abs(errors)):.1f} ({np.median(errors):+.1f})"


def load(name):
    data = np.load(real.data_path(f"{name}.npz"))
    counts = data["counts"].astype(float)
    counts = counts[:, counts.sum(0) >= 100]
    segment = data["segment"] if "segment" in data else np.zeros(len(counts))
    halves = slice(len(counts) // 2), slice(len(counts) // 2, None)
    angles = None
    if "angle" in data:
        unit = np.stack([np.sin(data["angle"]), np.cos(data["angle"])], -1)
        angles = [np.arctan2(*np.moveaxis(trials(unit[h], segment[h])[0], -1, 0)) for h in halves]
    return [trials(counts[half], segment[half]) for half in halves], angles, BIN * float(data["dt"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", nargs="+", default=["head_direction", "linear_track"])
    parser.add_argument("--drifts", nargs="+", default=["linear", "gp"], help="or neural")
    parser.add_argument("--save", help="a prefix for .npz files of the inferred states")
    options = parser.parse_args()
    report.header(
        "data",
        "model",
        "held-out bits a spike",
        "median error (and signed), degrees",
        "steps",
        "seconds",
        "warnings",
    )
    for name in options.data:
        ((train, lengths), (test, test_lengths)), angles, dt = load(name)
        held = np.arange(train.shape[-1]) % 4 == 0
        baseline = np.nanmean(train, (0, 1))[held]
        unit = np.nanstd(smoothed(train), (0, 1))  # or a few busy neurons would decide the start
        axes, mean, scores = pca_loadings(smoothed(train) / unit, 2)
        loadings, offset = poisson_regression(scores, train)

        def project(counts, use, axes=axes, mean=mean, unit=unit):
            return (smoothed(counts) / unit - mean)[..., use] @ np.linalg.pinv(axes[use]).T

        weights, bias = poisson_regression(project(train, ~held), train[..., held])
        score = bits(test[..., held], np.exp(project(test, ~held) @ weights.T + bias), baseline)
        error = ring_error((scores, project(test, slice(None))), angles) if angles else ""
        report.row(name, "PCA", score, error, "", "", "")
        for family in options.drifts:
            sing = SING(spiking_model(family, scores, loadings, offset), num_particles=0)
            times, test_times = (dt * np.arange(part.shape[1]) for part in (train, test))
            fit, seconds, notes = report.timed_run(
                sing, 0, 200, times, lengths, train, init_params={"x": scores}
            )
            frozen = SING(fit.frozen_model(), num_particles=0)

            def infer(counts, frozen=frozen, args=(test_times, test_lengths), notes=notes):
                found = report.timed_run(frozen, 0, 200, *args, counts)
                notes += [f"Second half: {message}" for message in found.warnings]
                return found.result.paths["x"]

            path, weights = infer(np.where(held, np.nan, test)), fit.params["loadings"][held]
            spread = np.einsum("nd,btde,ne->btn", weights, path.marginal_covariance, weights)
            rates = np.exp(path.mean @ weights.T + fit.params["offset"][held] + spread / 2)
            error = ""
            if angles:
                states = np.asarray(fit.paths["x"].mean), np.asarray(infer(test).mean)
                error = ring_error(states, angles)
                if options.save:
                    np.savez(f"{options.save}_{family}.npz", states=states[0], angle=angles[0])
            report.row(
                name,
                family,
                bits(test[..., held], rates, baseline),
                error,
                len(fit.losses),
                seconds,
                notes,
            )


if __name__ == "__main__":
    main()
