"""Cross-validation: the cost of rolling origins on polio, and the choice of D for the reaches."""

import concurrent.futures
import multiprocessing
import time

import jax
import numpy as np
from scipy import special, stats

from benchmarks import poisson_em, reaches, real, report
from numpyro_sing import SING, compare_models, folds, metrics, pca_loadings

ORIGINS, DIMS, ROUNDS = 40, (4, 8, 12, 16), 200


def polio_seconds(origins, seed):
    """Of the whole call: a fit, or with ``origins`` a cross-validation."""
    (model, args), key = real.polio(), jax.random.key(seed)
    begun = time.perf_counter()
    if origins:
        held_out = {"cases": folds.rolling_origins(args[-1], origins)}
        SING(model).cross_validate(key, 200, *args, held_out=held_out, progress_bar=False)
    else:
        SING(model).run(key, 200, *args, progress_bar=False)
    return time.perf_counter() - begun


def apart(function, *args):
    """In a process of its own, which has compiled nothing."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *args).result()


def rolling_origins(seeds):
    each = [[apart(polio_seconds, count, seed) for count in (0, ORIGINS)] for seed in range(seeds)]
    fit, validation = np.median(each, 0)
    report.header("first fit, s", f"{ORIGINS} origins, s", "ratio")
    report.row(fit, validation, validation / fit)


def by_em(counts, mask, loadings, offset, scores):
    """The log density and the mean of each held-out count, under the Gaussian paths of EM."""
    start = reaches.first_system(loadings, offset)
    system, _, paths = poisson_em.fit(np.where(mask, np.nan, counts), start, scores, ROUNDS)
    trial, time, neuron = np.nonzero(mask)
    weights = system.weights[neuron]
    mean = np.sum(weights[:, :-1] * paths.mean[time, trial], 1) + weights[:, -1]
    variance = np.einsum(
        "ni,nij,nj->n", weights[:, :-1], paths.covariance[time, trial], weights[:, :-1]
    )
    nodes, shares = np.polynomial.hermite_e.hermegauss(20)
    logs = stats.poisson.logpmf(counts[mask], np.exp(mean + nodes[:, None] * variance**0.5))
    return special.logsumexp(logs, 0, shares[:, None] / shares.sum()), np.exp(mean + variance / 2)


def bits(counts, mask, rates):
    whole = np.ones(counts.shape)
    whole[mask] = rates
    return metrics.bits_per_spike(whole, np.where(mask, counts, np.nan))


def choice_of_states(_):
    counts, found, peer = reaches.all_counts(), {}, {}
    masks, times = folds.neurons(counts, 4)[1:2], reaches.WIDTH * np.arange(counts.shape[1])
    report.header("D", "log predictive", "EM's", "bits a spike", "EM's", "s", "EM's")
    for dim in DIMS:
        seen = np.where(masks[0], np.nan, counts)
        *readout, scores = map(np.asarray, pca_loadings(seen, dim, family="poisson", smooth=2))
        sing, begun = SING(reaches.reach_model(*readout), num_particles=0), time.perf_counter()
        options = {"held_out": {"y": masks}, "init_params": {"x": scores}, "progress_bar": False}
        found[dim] = own = sing.cross_validate(0, reaches.MAX_STEPS, times, counts, **options)
        between = time.perf_counter()
        peer[dim], rates = by_em(counts, masks[0], *readout, scores)
        totals = f"{np.nansum(own.log_predictive['y']):.1f}", f"{peer[dim].sum():.1f}"
        gains = (bits(counts, masks[0], each) for each in (own.expected["y"][masks], rates))
        report.row(dim, *totals, *gains, between - begun, time.perf_counter() - between)
    print(f"\n{compare_models(found)}\nEM picks D = {max(peer, key=lambda dim: peer[dim].sum())}")


def main():
    parser, parts = report.parser(__doc__), {"polio": rolling_origins, "reaches": choice_of_states}
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    for name in options.only:
        parts[name](options.seeds)


if __name__ == "__main__":
    main()
