"""The fit as a NumPyro guide, and the parameters of that guide."""

from __future__ import annotations

import contextlib
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, PyTree
from numpyro import handlers

from .._bound import Inducing
from .._hyper import MAX_INNER_STEPS
from .._jax import Numbers, float64, has_tracers, narrow, widen
from .._model import Path, Values, at_effects, columns_of, constrain, per_coordinate, unflatten
from .._paths import integrate
from .._warnings import SINGWarning, warn
from ..chain import Chain, of_states
from ..distributions import GaussMarkovChain, grid_site, take_rows
from ..drifts import GPDrift
from .facts import describe
from .fit import Fit, needs_float64
from .fitted_data import check_arguments
from .state import SINGState

_TOLERANCE = 0.3  # nats a trial, for the random effects at a draw of the hyperparameters
_FIT, _LOC, _SCALE, _CENTRED = "sing_fit", "sing_loc", "sing_scale_tril", "sing_centred"


def _inducing_moments(inducing: dict[str, Inducing], drifts: dict[str, GPDrift]) -> Values:
    """For each GP's inducing values: the mean, a covariance root and its log determinant."""
    moments = {}
    for name, (mean, scale) in inducing.items():
        root = drifts[name].root
        full = (root @ scale.reshape(*mean.shape, -1)).reshape(scale.shape)
        log_det = len(mean) * jnp.log(jnp.diag(root)).sum() + jnp.log(jnp.diag(scale)).sum()
        moments[name] = {"mean": mean @ root.T, "scale": full, "log_det": log_det}
    return moments


def parameters(fit: Fit) -> Values:
    """The model's ``param`` sites and the guide's, in the caller's precision where that will do."""
    with float64():
        params = _parameters(fit)
    if not needs_float64(fit):
        return narrow(params)
    structure = fit.state.structure
    means = {f"{path.name}_sing_mean" for path in structure.paths}
    wide = means | {_LOC} | {hyper.name for hyper in structure.hypers}
    return {n: jax.tree.map(np.array, v) if n in wide else narrow(v) for n, v in params.items()}


def _on_host(tree: PyTree) -> PyTree:
    """As NumPy arrays if possible, on which small operations need no compiling."""
    return tree if has_tracers(tree) else jax.device_get(tree)


def _parameters(fit: Fit) -> Values:
    state, structure, values = fit.state, fit.state.structure, fit.values
    params = {hyper.name: values[hyper.name] for hyper in structure.hypers if not hyper.sampled}
    for path in structure.paths:
        for field, array in _on_host(fit.chains[path.name])._asdict().items():
            params[f"{path.name}_sing_{field}"] = array.reshape(
                fit.batch_shape(path) + array.shape[1:]
            )
        if path.padded:
            valid = fit.facts["valid"][path.name]
            params[f"{path.name}_sing_valid"] = 1.0 * valid.reshape(*fit.batch_shape(path), -1)
        if len(path.members) > 1 and not has_tracers(fit.chains):
            for site, own in columns_of(path.members).items():
                fields = of_states(jax.device_get(fit.chains[path.name]), own)._asdict().items()
                params |= {
                    f"{site}_sing_{f}": a.reshape(path.batch_shape + a.shape[1:]) for f, a in fields
                }
    if inducing := fit.inducing:
        for name, moments in _inducing_moments(inducing, fit.facts["drifts"]).items():
            params |= {f"{name}_sing_{field}": array for field, array in moments.items()}
    params[_FIT] = np.float64(fit.fingerprint)
    if not structure.sampled:
        return params
    if fit.learner.guide is not None:
        return params | fit.learner.guide_params(state)
    sampled = per_coordinate(structure, "sampled")
    centre: Numbers
    scale: Numbers
    if state.posterior is not None:
        centre, scale = state.posterior.centre, state.posterior.scale_tril
    else:  # nearly a point mass, until the posterior has been inferred
        centre, scale = fit.learner.position(state), 1e-6 * np.eye(sampled.sum())
    return params | {
        _LOC: _on_host(centre)[np.flatnonzero(sampled)],
        _SCALE: scale,
        _CENTRED: 1.0 * _on_host(state.centred),
    }


def _same_data(a: SINGState, b: SINGState) -> bool:
    stamps = a.layout.data, b.layout.data
    return (
        a.structure.source == b.structure.source
        and not has_tracers(stamps)
        and np.array_equal(*stamps)
    )


class Guide:
    """Samples the hyperparameters, then the paths and inducing values that are optimal for them.

    That optimum depends on the observations, which ``Predictive`` leaves out of the arguments, so
    the guide keeps the data of each fit whose result is alive; a parameter says which is meant.
    """

    def __init__(self, static_kwargs: dict[str, object]) -> None:
        self._static_kwargs = static_kwargs
        self.latest: Fit | None = None
        self._defaults: Values = {}
        self._fits: weakref.WeakSet[Fit] = weakref.WeakSet()

    def remember(self, fit: Fit, params: Values) -> None:
        """``params`` become the defaults of the guide's ``param`` sites."""
        self.latest, self._defaults = fit, params
        self._fits.add(fit)

    def fit_for(self, state: SINGState) -> Fit:
        """``state`` with the data it came from: those of its own result, or else the latest."""
        if self.latest is None:
            raise RuntimeError("This SING does not know the model yet. Call init or run first.")
        source = next((fit for fit in self._fits if fit.state is state), None)
        if source is None:
            own = (fit for fit in (self.latest, *self._fits) if _same_data(fit.state, state))
            source = next(own, self.latest)
        problem = source.problem.replace(structure=state.structure, layout=state.layout)
        return Fit(source.engine, problem, state)

    def _source(self, number: Array) -> Fit | None:
        """The fit that a parameter means, if it is known and alive."""
        assert self.latest is not None
        fits = {fit.fingerprint: fit for fit in (*self._fits, self.latest)}
        if not has_tracers(number):
            return fits.get(int(number))
        return self.latest if len(fits) == 1 else None

    def __call__(self, *args: object, **kwargs: object) -> Values:
        if (fit := self.latest) is None:
            raise RuntimeError("sing.guide does not know the model yet. Call init or run first.")
        defaults = self._defaults
        structure = fit.state.structure
        params = {
            name: numpyro.param(name, value)
            for name, value in defaults.items()
            if name not in fit.learner.guide_sites
        }
        values = {hyper.name: params[hyper.name] for hyper in structure.hypers if not hyper.sampled}
        chains = {
            path.name: Chain(*(params[f"{path.name}_sing_{field}"] for field in Chain._fields))
            for path in structure.paths
        }
        gps = {path.gp for path in structure.paths if path.gp}
        moments = {
            n: {f: params[f"{n}_sing_{f}"] for f in ("mean", "scale", "log_det")} for n in gps
        }

        masks = {path.name: params.get(f"{path.name}_sing_valid") for path in structure.paths}

        if (source := self._source(params[_FIT])) is not None:
            check_arguments(source, args, self._static_kwargs | kwargs)
        if needs_float64(source or fit):
            warn(
                "sing.guide draws in float32, which cannot hold this posterior. Use "
                "result.sample_posterior, subtract an origin, or call numpyro.enable_x64().",
                SINGWarning,
            )
        draws: Values = {}
        if source is None and (structure.sampled or structure.effects):
            raise ValueError(
                "sing.guide cannot tell which data these params were fitted to. Keep their "
                "result, do not pass them through jit, or use a separate SING for each data set."
            )
        if source is not None and structure.sampled:
            if fit.learner.guide is None:
                draws = _sample_gaussian(source, params, values)
            else:
                with handlers.trace() as sites:
                    fit.learner.guide(*args, **(kwargs | self._static_kwargs))
                draws = {hyper.name: sites[hyper.name]["value"] for hyper in structure.sampled}
        if structure.effects:
            draws |= _sample_effects(source or fit, values | draws)
        if draws:
            chains, moments = _conditional(source or fit, values | draws, chains)

        for name, parts in moments.items():
            noise = _auxiliary(
                f"{name}_sing_noise", dist.Normal().expand([parts["mean"].size]).to_event(1)
            )
            value = parts["mean"] + (parts["scale"] @ noise).reshape(parts["mean"].shape)
            draws[name] = numpyro.sample(name, dist.Delta(value, -parts["log_det"], event_dim=2))
        bounds: Values = {}
        if any(path.bounded for path in structure.paths):
            with float64():
                hypers = {hyper.name: (values | draws)[hyper.name] for hyper in structure.valued}
                bounds = describe(fit.problem, jax.tree.map(widen, hypers) | fit.whole)["bounds"]
        return draws | _sample_paths(fit, chains, masks, narrow(bounds))


def _auxiliary(name: str, distribution: dist.Distribution) -> Array:
    return numpyro.sample(name, distribution, infer={"is_auxiliary": True})


def _sample_gaussian(fit: Fit, params: Values, known: Values) -> Values:
    sampled = fit.state.structure.sampled
    vector = _auxiliary(
        "sing_latent", dist.MultivariateNormal(params[_LOC], scale_tril=params[_SCALE])
    )
    with float64():
        free, known = jax.tree.map(widen, (unflatten(sampled, vector), known))
        values, log_jacobians, sites = constrain(
            fit.problem, sampled, free, params[_CENTRED] > 0, known
        )
    values, log_jacobians = narrow((values, log_jacobians))
    draws = {}
    for name, value in values.items():
        event_dim = sites[name]["event_dim"]
        share = log_jacobians[name] / np.prod(value.shape[: value.ndim - event_dim])
        draws[name] = numpyro.sample(name, dist.Delta(value, -share, event_dim))
    return draws


def _sample_effects(fit: Fit, known: Values) -> Values:
    structure, start = fit.state.structure, fit.effects
    assert start is not None
    noise = _auxiliary("sing_effects", dist.Normal().expand(start.mean.shape).to_event(2))
    with float64():
        known = jax.tree.map(widen, jax.lax.stop_gradient(known))
        own: Any = integrate(
            fit.problem, known, fit.chains, start, _TOLERANCE, MAX_INNER_STEPS
        ).solution.effects
        values, log_jacobian, _ = at_effects(fit.problem, known, own.at(widen(noise)))
        log_jacobian = log_jacobian.sum() + jnp.log(jnp.diagonal(own.root, axis1=1, axis2=2)).sum()
    draws = {}
    for effect in structure.effects:
        value, share = narrow((values[effect.name], log_jacobian / len(structure.effects)))
        draws[effect.name] = numpyro.sample(effect.name, dist.Delta(value, -share, value.ndim))
    return draws


def _conditional(
    fit: Fit, values: Values, chains: dict[str, Chain]
) -> tuple[dict[str, Chain], Values]:
    with float64():
        values = jax.tree.map(widen, jax.lax.stop_gradient(values))
        found, inducing = fit.conditional(values)
        found = jax.tree.map(lambda new, old: new.reshape(old.shape), found, chains)
        moments = (
            _inducing_moments(inducing, describe(fit.problem, values)["drifts"]) if inducing else {}
        )
    return narrow((found, moments))


def _sample_sites(
    path: Path, chain: GaussMarkovChain, valid: Array | None, bounds: Values
) -> Values:
    if len(path.members) == 1 and not path.bounded:
        return {path.name: numpyro.sample(path.name, chain)}
    free, draws = _auxiliary(f"{path.name}_sing_free", chain), {}
    for site, own in columns_of(path.members).items():
        value, log_slope = free[..., own], jnp.zeros(free.shape[:-1])
        if (scale := bounds.get(site)) is not None:
            value, log_slope = scale.natural(value), scale.log_slope(value).sum(-1)
        log_slope = log_slope if valid is None else jnp.where(valid, log_slope, 0.0)
        draws[site] = numpyro.sample(site, dist.Delta(value, -log_slope.sum(-1), event_dim=2))
    return draws


def _sample_paths(fit: Fit, chains: dict[str, Chain], masks: Values, bounds: Values) -> Values:
    structure, batch = fit.state.structure, fit.state.structure.minibatch
    draws: Values = {}
    plate: contextlib.AbstractContextManager = contextlib.nullcontext()
    if batch is not None:
        plate = numpyro.plate(batch.plate, batch.total, subsample_size=batch.size)
    with plate as index:
        for path in structure.paths:
            own = chains[path.name], masks[path.name]
            chain, valid = own if batch is None else jax.tree.map(lambda array: array[index], own)
            valid = None if valid is None else valid > 0
            chain = GaussMarkovChain._from_chain(chain, valid=valid, parallel=structure.parallel)
            draws |= _sample_sites(path, chain, valid, bounds)
    for name in structure.choices.revisable:  # the model alone does not know these grids
        numpyro.deterministic(
            name, take_rows(draws[grid_site(name)], structure.choices.grids[name].kept)
        )
    return draws
