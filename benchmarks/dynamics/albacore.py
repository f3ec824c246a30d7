"""South Atlantic albacore, whose yearly catch is an accumulated state, beside SPiCT's fit."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.distributions import constraints

from benchmarks.real import data_path
from benchmarks.report import header, parser, print_warnings, row, timed_run
from numpyro_sing import SING, latent_sde, observe

PUBLISHED = {"m": 22.009, "K": 174.46, "q": 0.3549, "sdb": 0.0966, "sdf": 0.2102}
START = {"m": 20.0, "K": 150.0, "q": 0.3, "sdb": 0.2, "sdf": 0.2}


def model(years, cpue, catch):
    """The states are biomass, fishing mortality and the catch since the last new year."""
    m, K, q, sdb, sdf = (
        numpyro.param(*item, constraint=constraints.positive) for item in START.items()
    )

    def drift(x, t):
        return jnp.array(
            [4 * m * x[0] / K * (1 - x[0] / K) - x[1] * x[0], sdf**2 / 2 * x[1], x[1] * x[0]]
        )

    x = latent_sde(
        "x",
        drift,
        lambda x, t: jnp.array([sdb, sdf, 0.0]) * x,
        dist.LogNormal(jnp.array([jnp.log(K), 0.0, 0.0]) - 0.2234, jnp.array([10.0, 10.0, 1.0])),
        years,
        support=constraints.positive,
        max_step=1 / 16,
        accumulate=(2,),
    )
    observe("cpue", dist.LogNormal(jnp.log(q * x[:-1, 0]), sdb), cpue)
    observe("catch", dist.LogNormal(jnp.log(x[1:, 2]), sdf), catch)


def arguments():
    table = pd.read_csv(data_path("albacore.csv"))
    return np.arange(len(table) + 1.0), table.cpue.to_numpy(), table.catch.to_numpy()


def main():
    options, sing, messages = parser(__doc__).parse_args(), SING(model), []
    header("fit", *PUBLISHED, "largest difference", "seconds")
    row("SPiCT", *PUBLISHED.values(), "", "")
    for key in range(options.seeds):
        fit = timed_run(sing, key, 200, *arguments())
        found = np.array([fit.result.params[name] for name in PUBLISHED])
        worst = np.abs(found / [*PUBLISHED.values()] - 1).max()
        row(f"key {key}", *found.tolist(), f"{worst:.1%}", f"{fit.seconds:.0f}")
        messages += fit.warnings
    print_warnings(messages)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
