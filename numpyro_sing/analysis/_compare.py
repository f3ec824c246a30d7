"""Setting a fit beside MCMC on the same model."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Protocol

import jax
import numpy as np
from jaxtyping import Array
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC

from .._warnings import ApproximationWarning, warn
from ._plots import _axes
from ._ranking import Ranking

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Result(Protocol):
    def sample_posterior(self, key: Array, num_samples: int, /) -> dict[str, Array]: ...


@dataclasses.dataclass(frozen=True)
class SiteComparison:
    """Arrays in the shape of a site; NaN where MCMC's draws do not vary.

    Attributes:
        shift: SING's mean less MCMC's, in MCMC standard deviations.
        sd_ratio: SING's standard deviation over MCMC's.
        r_hat: MCMC's split R-hat.
        ess: MCMC's effective sample size.
    """

    shift: np.ndarray
    sd_ratio: np.ndarray
    r_hat: np.ndarray
    ess: np.ndarray


def _farthest(values: np.ndarray, distance: np.ndarray) -> float:
    return float(values.flat[np.nanargmax(distance)])


class Comparison(Ranking[SiteComparison]):
    """A ``SiteComparison`` for each site. Printing it shows the worst entry of each."""

    def __init__(self, sites: dict[str, SiteComparison]) -> None:
        super().__init__(sites)

    def __repr__(self) -> str:
        width = max(len(name) for name in self)
        lines = [f"{'':{width}}    size  shift (sd)  sd ratio  MCMC r_hat  MCMC ess"]
        for name, site in self.items():
            shift = _farthest(site.shift, np.abs(site.shift))
            ratio = _farthest(site.sd_ratio, np.abs(np.log(site.sd_ratio + 1e-300)))
            lines.append(
                f"{name:>{width}}{site.shift.size:8d}{shift:+12.2f}{ratio:10.2f}"
                f"{np.nanmax(site.r_hat):12.2f}{np.nanmin(site.ess):10.0f}"
            )
        if any(site.shift.size > 1 for site in self.values()):
            lines.append("A site with several entries shows the worst of each column.")
        return "\n".join(lines)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot each entry's shift against its sd ratio, over a box of good agreement."""
        ax = _axes(ax)
        ax.fill_between([-0.25, 0.25], 0.8, 1.25, color="0.92", zorder=0, label="good agreement")
        for name, site in self.items():
            style = (
                {"s": 6, "alpha": 0.4, "zorder": 1}
                if site.shift.size > 20
                else {"s": 40, "zorder": 2}
            )
            ax.scatter(site.shift, site.sd_ratio, label=name, linewidths=0, **style)
        ax.axvline(0, color="0.6", linewidth=0.5, zorder=0)
        ax.axhline(1, color="0.6", linewidth=0.5, zorder=0)
        ax.margins(0.25)
        ax.set(xlabel="shift of the mean (MCMC sd)", ylabel="sd of SING / sd of MCMC")
        ax.legend(fontsize="small")
        return ax


def compare(
    result: _Result, mcmc: MCMC, *, key: Array | None = None, num_samples: int = 2000
) -> Comparison:
    """Compare every site that a SING result and a finished ``MCMC`` run have in common.

    It warns if MCMC itself has not mixed. ``key`` and ``num_samples`` set SING's draws.
    """
    theirs = mcmc.get_samples(group_by_chain=True)
    ours = result.sample_posterior(jax.random.key(0) if key is None else key, num_samples)
    sites = {}
    for name in (name for name in ours if name in theirs):
        own, chains = np.asarray(ours[name], float), np.asarray(theirs[name], float)
        if own.shape[1:] != chains.shape[2:]:
            raise ValueError(
                f"Site '{name}' has shape {own.shape[1:]} in the result and {chains.shape[2:]} in "
                "MCMC. Run both on the same model and arguments."
            )
        varies = np.ptp(chains, axis=(0, 1)) > 0
        if not varies.any():
            continue
        spread = np.where(varies, chains.std((0, 1)), np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            mixing = (
                np.where(varies, f(chains), np.nan)
                for f in (split_gelman_rubin, effective_sample_size)
            )
            shift, ratio = (own.mean(0) - chains.mean((0, 1))) / spread, own.std(0) / spread
            sites[name] = SiteComparison(np.asarray(shift), np.asarray(ratio), *mixing)
    if not sites:
        raise ValueError(
            "The result and MCMC share no site that varies. Run both on the same model."
        )
    if poor := [n for n, s in sites.items() if np.nanmax(s.r_hat) > 1.05 or np.nanmin(s.ess) < 50]:
        warn(
            f"MCMC has not mixed at {', '.join(map(repr, poor))}, so it is a poor yardstick there. "
            "Run it for longer, or with LatentSDEReparam.",
            ApproximationWarning,
        )
    return Comparison(dict(sorted(sites.items(), key=lambda item: item[1].shift.size > 20)))
