"""What a run returns."""

from __future__ import annotations

import dataclasses
import functools
import math
import os
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, NoReturn

import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ._correction import Status
from ._fit import (
    Fit,
    Saved,
    SINGState,
    draw,
    frozen_model,
    gridded_model,
    needs_float64,
    save_fit,
    shown_name,
    site_chains,
)
from ._forward import Filtered, filtered, log_predictive, predict, residuals
from ._jax import float64, narrow, narrow_draws
from ._model import Values
from ._warnings import ConvergenceWarning, warn
from .analysis import (
    Derived,
    Errors,
    Profile,
    Summary,
    derived,
    draw_forecast,
    expected_data,
    profile,
    standard_errors,
    summarise,
    to_arviz,
)
from .data import Data, Moment, on_clock
from .distributions import GaussMarkovChain
from .drifts import GPPosterior

if TYPE_CHECKING:
    import pandas
    from arviz import InferenceData
    from xarray import DataTree

_HEADINGS: dict[Status, str] = {
    "exact": "Exact likelihood, in closed form",
    "corrected": "Exact likelihood, by Monte Carlo",
    "unreliable": "The fit is UNRELIABLE",
    "approximate": "The fit is approximate, from the bound",
}


@dataclasses.dataclass(frozen=True)
class Diagnostics:
    """How far a fit can be trusted. ``run`` warns when any of these is poor.

    Attributes:
        method: how the sampled hyperparameters were inferred: ``"importance"``, ``"mcmc"``,
            ``"gaussian"`` or ``"guide"``; ``None`` if there are none.
        k_hat: the Pareto shape of the importance weights, good under 0.7; ``None`` without them.
        ess: the effective sample size behind the hyperparameters' draws.
        quadrature_error: the change in the ELBO under a finer rule, in nats.
        ambiguous: for each path, ``(*batch, T)`` flags where a distant path fits about as well.
        gap: the log-likelihood less the bound at the fitted hyperparameters, in nats; ``None``
            where it was not measured.
        log_evidence_error: the Monte Carlo standard error of ``result.log_evidence``; 0 where that
            is exact, and ``None`` where only the bound is known.
        corrected: whether the estimates and draws are those of the exact likelihood, as they are
            under the first two values of ``status``.
        status: ``"exact"`` for a linear Gaussian model, with any sampled sites weighed soundly;
            ``"corrected"`` for Monte Carlo on the exact likelihood that passed every check;
            ``"unreliable"`` if a check failed; ``"approximate"`` for the Gaussian bound alone.
        reason: why, for the last two.
    """

    method: str | None
    k_hat: float | None
    ess: float | None
    quadrature_error: float
    ambiguous: dict[str, np.ndarray]
    gap: float | None = None
    log_evidence_error: float | None = None
    corrected: bool = False
    status: Status = "approximate"
    reason: str | None = None

    @classmethod
    def _of(cls, fit: Fit, quadrature_error: float, tied: dict[str, np.ndarray]) -> Diagnostics:
        ambiguous = {}
        for path in fit.state.structure.paths:
            shape, found = (*fit.batch_shape(path), path.size), tied.get(path.name)
            flags = np.zeros(shape, bool) if found is None else found.reshape(shape)
            for site in (member.name for member in path.members):
                ambiguous[site], choices = flags, fit.state.structure.choices
                if (name := shown_name(choices, site)) != site:
                    kept = choices.grids[name].kept
                    kept = np.broadcast_to(kept, (*shape[:-1], kept.shape[-1]))
                    ambiguous[name] = np.take_along_axis(flags, kept, -1)
        own = fit.correction
        rest = quadrature_error, ambiguous, own.gap, own.error, own.verdict.corrected, *own.verdict
        if (posterior := fit.state.posterior) is None:
            return cls("guide" if fit.learner.guide else None, None, None, *rest)
        k_hat = None if posterior.method == "mcmc" else float(posterior.k_hat)
        return cls(posterior.method, k_hat, float(posterior.ess), *rest)


class SINGResult:
    """The result of ``SING.run``. It unpacks as ``params, state, losses``, like SVI's.

    Attributes:
        params: the model's ``param`` sites, and the parameters of ``sing.guide``.
        losses: minus the ELBO after each step, in float64.
        converged: whether the stopping rule was met.
        diagnostics: how far the fit can be trusted.
    """

    def __init__(
        self,
        fit: Fit,
        params: dict[str, PyTree],
        losses: np.ndarray,
        converged: bool,
        diagnostics: Diagnostics,
    ) -> None:
        self._fit = fit
        self.params, self.losses = params, losses
        self.converged, self.diagnostics = converged, diagnostics

    def __iter__(self) -> Iterator[Values | SINGState | np.ndarray]:
        return iter((self.params, self.state, self.losses))

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A SINGResult holds its model and compiled code, and cannot be pickled. Use "
            "result.save(path) and sing.load(path, *args), or pass on result.params and draws."
        )

    def __copy__(self) -> SINGResult:
        return SINGResult(
            self._fit, dict(self.params), self.losses.copy(), self.converged, self.diagnostics
        )

    def __deepcopy__(self, memo: object) -> SINGResult:
        return self.__copy__()

    def __repr__(self) -> str:
        last = self.losses[-1] if len(self.losses) else np.nan
        return f"SINGResult(converged={self.converged}, steps={len(self.losses)}, loss={last:.4f})"

    @property
    def log_evidence(self) -> float:
        """log p(y) given the ``param`` sites, with paths and sampled sites integrated out.

        It is that of the bound where ``diagnostics.log_evidence_error`` is ``None``.
        """
        if (found := self._fit.correction.log_evidence) is not None:
            return found
        return -float(self.losses[-1]) if len(self.losses) else math.nan

    @property
    def state(self) -> SINGState:
        """The state to go on from, with ``init_state`` or ``update``."""
        return self._fit.state

    @functools.cached_property
    def paths(self) -> dict[str, GaussMarkovChain]:
        """Each path's Gaussian chain at the fitted hyperparameters, without their uncertainty.

        With ``support``, it is on the unconstrained scale.
        """
        parallel = self.state.structure.parallel
        return {
            name: GaussMarkovChain._from_chain(chain, valid=valid, parallel=parallel)
            for name, (chain, valid) in site_chains(self._fit).items()
        }

    @functools.cached_property
    def drifts(self) -> dict[str, GPPosterior]:
        """The posterior of each ``gp_drift``, by its site's name."""
        with float64():
            inducing = self._fit.drifts
            priors = self._fit.facts["drifts"] if inducing else {}
        return {
            name: GPPosterior(dataclasses.replace(priors[name], whitened=mean), scale)
            for name, (mean, scale) in inducing.items()
        }

    @functools.cached_property
    def _errors(self) -> Errors:
        with float64():
            return standard_errors(self._fit)

    @property
    def standard_errors(self) -> dict[str, PyTree]:
        """Of the ``param`` sites, in their shapes and their own units; infinite if unidentified.

        They come from the curvature of the likelihood, with all other sites integrated out.
        """
        self._warn_unless_converged("standard errors")
        return narrow(self._errors.values)

    @property
    def covariance(self) -> dict[str, dict[str, PyTree]]:
        """Of the ``param`` sites in their own units, whose diagonal gives ``standard_errors``.

        ``covariance[a][b]`` has the shape of site ``a`` followed by that of ``b``. It is infinite
        between two values that are both unidentified.
        """
        self._warn_unless_converged("covariances")
        return narrow(self._errors.covariance())

    def derived(self, function: Callable[[dict[str, PyTree]], ArrayLike]) -> Derived:
        """A function of the ``param`` sites, with standard errors by the delta method.

        Args:
            function: from a dict of those sites to an array. It is differenced, so it may be
                written in NumPy or SciPy as well as JAX.
        """
        self._warn_unless_converged("standard errors")
        with float64():
            return derived(self._fit, self._errors, function)

    def profile(
        self, name: str, values: ArrayLike | None = None, index: int | tuple[int, ...] = ()
    ) -> Profile:
        """The log-likelihood with one value held, and the other ``param`` values at their best.

        Paths, random effects and sampled sites are integrated out, as they were for the fit.

        Args:
            name: a ``param`` site.
            values: at which to hold it, in its own units. The default spans its 99% interval.
            index: the entry, if the site is an array.
        """
        self._warn_unless_converged("profiles")
        with float64():
            return profile(self._fit, lambda: self._errors, name, values, index)

    def _warn_unless_converged(self, figures: str) -> None:
        if not self.converged:
            warn(
                f"The fit did not converge, so its {figures} are unreliable. Go on from "
                "init_state=result.state.",
                ConvergenceWarning,
            )

    def residuals(self, key: Array) -> dict[str, np.ndarray]:
        """One-step-ahead quantile residuals of each observed site, in the shape of its data.

        If the model is right, they are independent standard normals. They are NaN where data are
        missing, and randomised where data have atoms. As in ``filtered``, ``predict`` and
        ``log_predictive``, the hyperparameters are at their fitted values, and random effects are
        filtered with the states.
        """
        with float64():
            return residuals(self._fit, key)

    def filtered(self, key: Array) -> dict[str, Filtered]:
        """Each path's moments given the data so far, and given those before each time."""
        with float64():
            return filtered(self._fit, key)

    def predict(
        self, key: Array, num_samples: int, horizon: int | None = 1
    ) -> dict[str, np.ndarray]:
        """Draws of each observation, given the data up to ``horizon`` times before it.

        Args:
            key: a JAX random key.
            num_samples: the number of draws.
            horizon: in rows of the path's ``times``. The draws of different times are then
                independent. With ``None``, each draw is a whole new data set, with new paths and
                random effects.

        Returns:
            For each observed site, ``(num_samples, *data shape)`` floats. Missing entries are
            predicted too, and padding is NaN.
        """
        with float64():
            return predict(self._fit, key, num_samples, horizon)

    def log_predictive(self, key: Array, horizon: int | None = 1) -> dict[str, np.ndarray]:
        """The log density of each observation under the prediction that ``predict`` draws from.

        It has the shape of each site's data, with NaN where they are missing; a vector that is not
        normal has one density. At horizon 1, the entries of one time are each taken given those
        before, so that all sum to the log-likelihood. At other horizons, each is taken alone.
        """
        with float64():
            return log_predictive(self._fit, key, horizon)

    def expected(self, key: Array, num_samples: int = 1000) -> dict[str, np.ndarray]:
        """The posterior mean of each observed site's expectation, in the shape of its data.

        Missing entries have one too, so it predicts whatever was held out as NaN. It is an average
        over ``num_samples`` joint draws, of which few are in memory at once.
        """
        with float64():
            return expected_data(self._fit, key, num_samples)

    def sample_posterior(self, key: Array, num_samples: int) -> dict[str, Array]:
        """Joint, equally weighted draws of all latent and deterministic sites.

        Each path is drawn given its own hyperparameters, exactly if ``diagnostics.corrected``.
        Those are resampled from the draws of the run, so they repeat, and are worth at most
        ``diagnostics.ess`` independent ones. No path repeats.
        """
        with float64():
            draws = draw(self._fit, key, num_samples)
        return narrow_draws(draws, needs_float64(self._fit))

    def forecast(
        self,
        key: Array,
        future_times: Data,
        num_samples: int,
        *,
        inputs: PyTree = None,
        forcing: PyTree = None,
        jumps: PyTree = None,
        restarts: PyTree = None,
        unit: str | None = None,
        origin: Moment | None = None,
    ) -> dict[str, Array]:
        """Continue each path past its data, with the uncertainty of everything inferred.

        Args:
            key: a JAX random key.
            future_times: increasing, ``(F,)`` or ``(*batch, F)``, none before a trial's last time.
                Steps between them are about as long as the fit's, and short enough to be accurate.
                With ``method="discrete"``, each is one step.
            num_samples: the number of draws.
            inputs: rows for ``future_times``, needed if the model's vary over time; or a function
                from a dict of one draw's site values to those. With several paths, a dict by name.
                The columns of a data frame are matched by name to those of the model's.
            forcing: likewise.
            jumps: likewise. The default is none, or the model's if one row stands for all times.
            restarts: likewise, needed if the model flags the times at which its sums restart.
            unit: as in ``time_grid``, for ``future_times`` that are datetimes. It is known if the
                model was given the times of ``time_grid`` or ``stack_frame`` as they came.
            origin: likewise. It and ``future_times`` have a time zone if the fitted times had one,
                and otherwise none.

        Returns:
            Each path as ``(num_samples, *batch, F, D)``, and the sampled hyperparameters of the
            same draws, so that ``Predictive(model, forecast, params=result.params)`` predicts
            observations at the future times.
        """
        clocks = self._fit.clocks
        future_times = on_clock(future_times, "`future_times`", clocks, unit, origin)
        with float64():
            given = inputs, forcing, jumps, restarts
            draws = draw_forecast(self._fit, key, future_times, num_samples, *given)
        return narrow_draws(draws, needs_float64(self._fit))

    def to_arviz(self, key: Array, num_samples: int = 1000) -> InferenceData | DataTree:
        """The posterior, its predictive, log-likelihoods and the data, as one chain for ArviZ.

        Where a site has missing, masked or padded entries, ``posterior_predictive``,
        ``log_likelihood`` and ``observed_data`` hold those that count, along ``<site>_observed``;
        ``predictions`` and ``constant_data`` hold them all. A "/" in a name becomes ".", under
        ArviZ 0.x only in ``to_netcdf`` and ``to_datatree``.

        Returns:
            An ``InferenceData`` under ArviZ 0.x, and a ``DataTree`` under 1.x.
        """
        with float64():
            return to_arviz(self._fit, key, num_samples)

    def _summary(self, prob: float, num_samples: int) -> Summary:
        errors = (lambda: self._errors) if self.converged else None
        with float64():
            return summarise(self._fit, self.params, errors, prob, num_samples)

    def summary(self, prob: float = 0.9, num_samples: int = 1000) -> pandas.DataFrame:
        """The tables of ``print_summary`` as one pandas data frame, with a row for each value.

        A column that does not apply to a row, such as the ``mean`` of a ``param`` site, is NaN.
        """
        return self._summary(prob, num_samples).frame()

    def print_summary(self, prob: float = 0.9, num_samples: int = 1000) -> None:
        """Print the hyperparameters' posterior, the ``param`` estimates and the diagnostics.

        Estimates come with standard errors and intervals, for up to 40 values.
        """
        structure, found = self.state.structure, self.diagnostics
        summary = self._summary(prob, num_samples)
        if structure.sampled and found.method is None:
            names = ", ".join(hyper.name for hyper in structure.sampled)
            print(f"{names}: no posterior yet; go on from init_state=result.state")
        for line in summary.lines():
            print(line)
        for effect in structure.effects:
            print(f"{effect.name}: {effect.size} random effects; sample_posterior draws them")
        for name, chain in self.paths.items():
            print(f"{name}: a path of shape {chain.shape()}")
        status = "Converged" if self.converged else "NOT converged"
        elbo = f"; ELBO {-self.losses[-1]:.2f}" if len(self.losses) else ""
        print(f"{status} after {len(self.losses)} steps{elbo}")
        if found.ess is not None:
            k_hat = "" if found.k_hat is None else f"k-hat {found.k_hat:.2f}, "
            print(
                f"Hyperparameters by {found.method}: {k_hat}effective sample size {found.ess:.0f}"
            )
        error = "" if found.log_evidence_error is None else f" ± {found.log_evidence_error:.2f}"
        gap = "not measured" if found.gap is None else f"{found.gap:.2f} nats"
        print(f"{_HEADINGS[found.status]}: log evidence {self.log_evidence:.2f}{error}; gap {gap}")
        if found.reason is not None:
            print(f"Reason: {found.reason}")

    def frozen_model(
        self, exclude: Iterable[str] = (), *, new_effects: bool = False
    ) -> Callable[..., object]:
        """The model with its hyperparameters and GP drifts held at their fitted values.

        ``SING(result.frozen_model())`` infers the paths of new trials, and their evidence. That
        leaves out factors which read only frozen values, such as a penalty on weights.

        Args:
            exclude: sites to infer anew.
            new_effects: infer anew the random effects too: all sites, sampled or ``param``, that
                have a value for each trial. Without it, trials take the fitted trials' values in
                order, with a warning if the data are not the fitted ones.
        """
        return frozen_model(self._fit, exclude, new_effects)

    def gridded_model(self) -> Callable[..., object]:
        """The model on the grids and inducing points that SING chose, for the same times.

        MCMC needs it in place of a model with ``max_step="auto"``.
        """
        return gridded_model(self._fit)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, without its model or data, for ``sing.load``. The write is atomic."""
        found = self.diagnostics
        tied = {p.name: found.ambiguous[p.members[0].name] for p in self.state.structure.paths}
        saved = Saved(self._fit, self.losses, self.converged, found.quadrature_error, tied)
        save_fit(path, saved)
