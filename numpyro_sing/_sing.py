"""The inference class."""

from __future__ import annotations

import dataclasses
import os
import weakref
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, PyTree
from numpyro.infer import ELBO
from tqdm.auto import tqdm

from ._bound import Options
from ._correction import METHODS
from ._fit import (
    Callback,
    Engine,
    Finished,
    Fit,
    Guide,
    Run,
    SINGState,
    as_fit,
    first_state,
    halting,
    load_fit,
    model_keywords,
    parameters,
    rebind,
    shares_num_particles,
    shares_run_keywords,
    takes,
)
from ._hyper import Monitor, Optimizer, StepSize, as_optimizer, take_step
from ._jax import as_mesh, contents, float64, has_tracers, is_tracing, narrow, small_algebra
from ._model import Values, digest
from ._result import Diagnostics, SINGResult
from ._validation import CrossValidation, cross_validate
from .data import Clock, Data, find_clocks


def _refuse_tracing(method: str) -> None:
    if is_tracing():
        raise TypeError(
            f"SING.{method} reads the data and compiles by itself, so it cannot be inside jit, "
            "vmap or grad. To fit many series at once, make them trials in a numpyro.plate; for "
            "separate fits, loop with one SING, which compiles once. SING.update can be jitted."
        )


def _check_steps(method: str, num_steps: object) -> None:
    if not isinstance(num_steps, int | np.integer) or num_steps < 1:
        raise ValueError(
            f"num_steps must be a positive whole number, got {num_steps!r}. The call is "
            f"{method}(rng_key, num_steps, *model_args)."
        )


class SING:
    """Natural-gradient inference for a NumPyro model with ``latent_sde`` sites.

    It mirrors ``numpyro.infer.SVI``. Paths get Gaussian Markov chains, which then guide a particle
    filter to the exact posterior of the latent sites and the maximum likelihood of ``param`` sites.
    The work is done in float64. Results come back in JAX's default precision, or as float64 NumPy
    arrays where that would visibly round them.

    Args:
        model: a NumPyro model.
        guide: a NumPyro guide or autoguide for the latent sites other than paths, in place of the
            default importance sampling. An autoguide of the whole model is pointed away from the
            paths.
        optim: a NumPyro or Optax optimiser. It trains ``guide``, and replaces the quasi-Newton
            search with variational EM.
        loss: refused; SVI's fourth argument has no counterpart here.
        step_size: ``None`` adapts. A number in (0, 1], or a function of the step count, gives the
            paper's plain update, shortened only where that would not be a Gaussian.
        expectation: ``"gauss_hermite"``, ``"cubature"`` or ``"monte_carlo"``. ``None`` uses closed
            forms where they exist, and chooses by dimension elsewhere. ``"analytic"`` also keeps
            an RBF drift's closed forms where they cost far more than quadrature.
        num_nodes: nodes per axis for Gauss-Hermite, in all for the others. ``None`` refines the
            rule until it is accurate.
        parallel: ``True`` for the associative scan, ``False`` for the sequential one, ``None`` for
            whichever suits the backend.
        posterior: ``"importance"``, ``"mcmc"`` or ``"gaussian"`` for the sampled hyperparameters.
            ``None`` chooses by their number, and falls back to MCMC if the weights are poor.
        optim_steps: steps of ``optim`` in each update of variational EM.
        devices: JAX devices, or a ``Mesh``, among which to divide the trials. They may belong to
            several processes, each of which then makes the same calls with the same arguments.
        num_particles: of the filter that makes the fit exact. ``None`` chooses, and 0 keeps the
            Gaussian bound alone. A model with a parameter of this name gets the keyword instead.
        static_kwargs: passed to the model and guide on every call.

    Attributes:
        last_result: the result of the latest ``run``, also of one that was interrupted.
    """

    @shares_num_particles
    def __init__(
        self,
        model: Callable[..., object],
        guide: Callable[..., object] | None = None,
        optim: Optimizer | optax.GradientTransformation | None = None,
        *loss: object,
        step_size: StepSize = None,
        expectation: str | None = None,
        num_nodes: int | None = None,
        parallel: bool | None = None,
        posterior: str | None = None,
        optim_steps: int | None = None,
        devices: Mesh | Sequence[jax.Device] | None = None,
        num_particles: int | None = None,
        **static_kwargs: object,
    ) -> None:
        named = None if takes(model, "loss") else static_kwargs.get("loss")
        if loss or any(isinstance(given, ELBO) for given in (guide, optim, named)):
            raise TypeError(
                "SING takes no `loss`: it always maximises its own ELBO. Call SING(model), or "
                "SING(model, guide, optim), and give the model's static arguments by keyword."
            )
        first = step_size(0) if callable(step_size) else step_size
        if first is not None and not 0 < first <= 1:
            raise ValueError(f"`step_size` must lie in (0, 1], got {first}. Leave it out to adapt.")
        if posterior not in (None, *METHODS):
            raise ValueError(f"`posterior` must be None or one of {METHODS}, got {posterior!r}.")
        if optim_steps is not None and optim_steps < 1:
            raise ValueError(f"`optim_steps` must be at least 1, got {optim_steps}.")
        options = Options(
            expectation,
            num_nodes,
            parallel,
            as_mesh(devices),
            num_particles,
            guide is None and optim is None,
        ).checked()
        self.model, self.static_kwargs = model, static_kwargs
        self.last_result: SINGResult | None = None
        self._posterior, self._guide = posterior, Guide(static_kwargs)
        self._engine = Engine(model, guide, as_optimizer(optim), optim_steps, step_size, options)
        weakref.finalize(self._engine, self._engine.binder.release)

    @property
    def guide(self) -> Callable[..., object]:
        """A NumPyro guide for all latent sites, to be used with ``params``."""
        return self._guide

    def _remember(self, fit: Fit) -> dict[str, PyTree]:
        self._guide.remember(fit, params := parameters(fit))
        return params

    def _keywords(self, kwargs: dict[str, object]) -> dict[str, object]:
        for name in kwargs.keys() & self.static_kwargs.keys():
            if digest(contents(kwargs[name])) != digest(contents(self.static_kwargs[name])):
                raise TypeError(
                    f"The model's keyword '{name}' was given to SING(...) and, with another value, "
                    "to this call. Give it once."
                )
        return kwargs | self.static_kwargs

    def _clocks(self, args: tuple, kwargs: dict[str, object]) -> tuple[Clock, ...]:
        return find_clocks(contents([args, kwargs, self.static_kwargs]) + contents(self.model))

    def init(
        self, rng_key: Array, *args: object, init_params: Values | None = None, **kwargs: object
    ) -> SINGState:
        """Check the model and find a start. It reads the data, so it cannot be jitted.

        ``init_params`` maps site names to starting values: ``param`` sites, sampled sites, and
        paths, whose NaN entries are interpolated.
        """
        _refuse_tracing("init")
        with float64(), small_algebra():
            problem, state = first_state(
                self._engine, rng_key, args, self._keywords(kwargs), init_params
            )
        self._remember(Fit(self._engine, problem, state))
        return state

    def update(self, state: SINGState, *args: object, **kwargs: object) -> tuple[SINGState, Array]:
        """Take one step, and return the new state and its loss. It can be jitted.

        The step is a natural-gradient step on the paths or, if there are hyperparameters, one step
        on those with the paths refitted.
        """
        with float64():
            problem, state, same = rebind(self._engine, state, args, self._keywords(kwargs))
            learner = self._engine.learner(state.structure)
            state = state.replace(
                search=learner.forget(state.search, same ^ True), posterior=None, drifts={}
            )
            state, loss = take_step(learner, problem, state)
        if not has_tracers((same, state)) and not same:
            self._remember(Fit(self._engine, problem, state))
        return state, narrow(loss)

    def stable_update(
        self, state: SINGState, *args: object, **kwargs: object
    ) -> tuple[SINGState, Array]:
        """The same as ``update``, which never moves to a state whose loss is not finite."""
        return self.update(state, *args, **kwargs)

    def evaluate(self, state: SINGState, *args: object, **kwargs: object) -> Array:
        """The loss of ``state``: minus the ELBO, with every constant.

        For other data than those of a finished run, sampled sites are held at their mode.
        """
        with float64():
            problem, state, same = rebind(self._engine, state, args, self._keywords(kwargs))
            loss = self._engine.learner(state.structure).loss(problem, state)
            if state.posterior is not None:
                loss = jnp.where(same, -state.posterior.elbo, loss)
        return narrow(loss)

    def get_params(self, state: SINGState) -> dict[str, PyTree]:
        """The values of the model's ``param`` sites, and the parameters of ``guide``."""
        return parameters(self._guide.fit_for(state))

    @shares_run_keywords
    def run(
        self,
        rng_key: Array,
        num_steps: int,
        *args: object,
        progress_bar: bool = True,
        stable_update: bool = False,
        init_state: SINGState | None = None,
        init_params: Values | None = None,
        callback: Callback | None = None,
        max_seconds: float | None = None,
        **kwargs: object,
    ) -> SINGResult:
        """Update until convergence, check the fit, and infer the sampled hyperparameters.

        Args:
            rng_key: a JAX random key.
            num_steps: the most steps to take. ``run`` warns if they are not enough.
            args: the model's arguments.
            progress_bar: whether to show one.
            stable_update: accepted as in SVI; every update is stable.
            init_state: a state to go on from, for the same model and shapes.
            init_params: starting values, as for ``init``.
            callback: called as ``callback(step, loss)`` after each step, counted from 0. It ends
                the climb by returning true. The result is then usable, but not converged.
            max_seconds: ends the climb likewise, at the first step to finish after so long.
                A model with a parameter of either name gets that keyword instead.
            kwargs: the model's keyword arguments.
        """
        _check_steps("run", num_steps)
        _refuse_tracing("run")
        kwargs, engine = self._keywords(model_keywords(kwargs)), self._engine
        halt = halting(callback, max_seconds, engine.options.mesh)
        clocks = self._clocks(args, kwargs)
        monitor = Monitor(bar := tqdm(total=num_steps, disable=not progress_bar), halt)
        given = rng_key, num_steps, args, kwargs, init_params, init_state
        try:
            with bar, float64(), small_algebra():
                found = Run(engine, self._posterior, *given).to_end(monitor)
                bar.total = bar.n
        except KeyboardInterrupt as interrupt:
            if monitor.last is not None:
                self._keep(Finished(monitor.last._replace(converged=False)), clocks)
                interrupt.add_note("The fit so far is sing.last_result; go on from its state.")
            raise
        return self._keep(found, clocks)

    def cross_validate(
        self,
        rng_key: Array,
        num_steps: int,
        *args: object,
        held_out: Mapping[str, Data],
        progress_bar: bool = True,
        init_params: Values | None = None,
        **kwargs: object,
    ) -> CrossValidation:
        """Fit the model without each fold's entries, and predict them from all that remains.

        Folds on the same grid share their compiled code. A fold starts from the last if that one
        saw nothing which this one holds out, as with rolling origins, and otherwise afresh.

        Args:
            rng_key: a JAX random key.
            num_steps: the most steps of each fit.
            args: the model's arguments, with all the data.
            held_out: for one or more observed sites, Boolean masks of shape
                ``(folds, *data shape)``. ``numpyro_sing.folds`` makes the usual ones.
            progress_bar: whether to show one, of the folds.
            init_params: starting values, as for ``init``. Do not compute them from held-out data.
            kwargs: the model's keyword arguments.
        """
        _check_steps("cross_validate", num_steps)
        _refuse_tracing("cross_validate")
        given = rng_key, num_steps, args, self._keywords(kwargs), init_params
        with float64(), small_algebra():
            run = Run(self._engine, self._posterior, *given, errors=False)
            return cross_validate(run, held_out, progress_bar)

    def _keep(self, found: Finished, clocks: tuple[Clock, ...]) -> SINGResult:
        run, fit = found.run, as_fit(self._engine, found, clocks)
        diagnostics = Diagnostics._of(fit, run.quadrature_error, run.tied)
        losses = np.array(run.losses)
        self.last_result = SINGResult(fit, self._remember(fit), losses, run.converged, diagnostics)
        return self.last_result

    def load(self, path: str | os.PathLike[str], *args: object, **kwargs: object) -> SINGResult:
        """Open a file written by ``result.save``, given the same model and arguments."""
        with float64():
            saved = load_fit(path, self._engine, args, self._keywords(kwargs))
        clocks = self._clocks(args, kwargs)
        saved = saved._replace(fit=dataclasses.replace(saved.fit, clocks=clocks))
        diagnostics = Diagnostics._of(saved.fit, saved.quadrature_error, saved.tied)
        return SINGResult(
            saved.fit, self._remember(saved.fit), saved.losses, saved.converged, diagnostics
        )
