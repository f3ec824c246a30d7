"""The log-likelihood at known parameters: a whole ``run`` beside a bootstrap filter.

Each is timed once compiled, and its variance is measured over keys. A filter's variance falls as
one over its cost, so the bootstrap filter's time is scaled to SING's variance.
"""

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from benchmarks import report
from benchmarks.correction import cases
from benchmarks.correction.exact import data
from benchmarks.dynamics.bootstrap import bootstrap_filter
from benchmarks.speed.timing import now
from numpyro_sing import SING

KEYS, PARTICLES = 24, 4000


def _over_keys(estimate):
    """The median time and the variance of the estimates, after a first call."""
    found = []
    for key in range(KEYS + 1):
        begun = now()
        found.append((float(estimate(key)), now() - begun))
    estimates, seconds = np.transpose(found[1:])
    return np.median(seconds), np.var(estimates, ddof=1)


def _bootstrap(case, times, y):
    def first(p, key, count):
        return case.first[0] + case.first[1] * jax.random.normal(key, (count,))

    def advance(p, x, key, row):
        def step(x, kick):
            return x + case.step * case.drift(p, x) + case.step**0.5 * case.noise(p, x) * kick, None

        kicks = jax.random.normal(key, (round((times[1] - times[0]) / case.step), len(x)))
        return jnp.where(row[0], jax.lax.scan(step, x, kicks)[0], x)

    def weigh(p, x, row):
        return case.likelihood(p, x).log_prob(row[1])

    rows = np.arange(len(y)) > 0, np.asarray(y, float)
    return bootstrap_filter(first, advance, weigh, rows, PARTICLES)


def both_filters(name):
    jax.config.update("jax_enable_x64", True)
    case, series = cases.CASES[name], data(name, None)
    truth, args = dict(zip(case.priors, case.truth, strict=True)), cases.arguments(case, *series)
    sing, peer = (
        SING(handlers.substitute(cases.make_model(case, False), truth)),
        _bootstrap(case, *series),
    )
    ours, variance = _over_keys(
        lambda key: report.timed_run(sing, key, 200, *args).result.log_evidence
    )
    theirs, other = _over_keys(lambda key: peer(truth, jax.random.key(key)))
    note = f"{PARTICLES:,} particles give sd {other**0.5:.2f} in {1e3 * theirs:.0f} ms"
    return (ours, f"sd {variance**0.5:.3f}"), (theirs * other / variance, note)
