"""The inference class."""

from __future__ import annotations

import os
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array
from tqdm.auto import tqdm

from ._bound import Options
from ._fit import Engine, Fit, Guide, Run, SINGState, first_state, load_fit, parameters, resume
from ._hyper import METHODS, as_optimizer, take_step
from ._jax import as_mesh, float64, narrow
from ._result import Diagnostics, SINGResult


class SING:
    """Natural-gradient inference for a NumPyro model with ``latent_sde`` sites.

    It mirrors ``numpyro.infer.SVI``. Paths get Gaussian Markov chains, ``param`` sites point
    estimates, and other latent sites a posterior from the collapsed bound. The work is done in
    float64 whatever JAX's default is; results come back in that default.

    Args:
        model: a NumPyro model.
        guide: a NumPyro guide or autoguide for the latent sites other than paths, in place of the
            default importance sampling. An autoguide of the whole model is pointed away from the
            paths.
        optim: a NumPyro or Optax optimiser. It trains ``guide``, and replaces the quasi-Newton
            search with variational EM.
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
        optim_steps: optimiser steps in each update of variational EM.
        devices: JAX devices, or a ``Mesh``, among which to divide the trials. They may belong to
            several processes, each of which then makes the same calls with the same arguments.
        static_kwargs: passed to the model and guide on every call.

    Attributes:
        last_result: the result of the latest ``run``, also of one that was interrupted.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        guide: Callable[..., Any] | None = None,
        optim: Any = None,
        *,
        step_size: float | Callable[[Any], Any] | None = None,
        expectation: str | None = None,
        num_nodes: int | None = None,
        parallel: bool | None = None,
        posterior: str | None = None,
        optim_steps: int | None = None,
        devices: Any = None,
        **static_kwargs: Any,
    ) -> None:
        first = step_size(0) if callable(step_size) else step_size
        if first is not None and not 0 < first <= 1:
            raise ValueError(f"`step_size` must lie in (0, 1], got {first}. Leave it out to adapt.")
        if posterior not in (None, *METHODS):
            raise ValueError(f"`posterior` must be None or one of {METHODS}, got {posterior!r}.")
        if optim_steps is not None and optim_steps < 1:
            raise ValueError(f"`optim_steps` must be at least 1, got {optim_steps}.")
        options = Options(expectation, num_nodes, parallel, as_mesh(devices)).checked()
        self.model, self.static_kwargs = model, static_kwargs
        self.last_result: SINGResult | None = None
        self._posterior, self._guide = posterior, Guide(static_kwargs)
        self._engine = Engine(model, guide, as_optimizer(optim), optim_steps, step_size, options)
        weakref.finalize(self._engine, self._engine.binder.release)

    @property
    def guide(self) -> Callable[..., Any]:
        """A NumPyro guide for all latent sites, to be used with ``params``."""
        return self._guide

    def _remember(self, fit: Fit) -> dict[str, Any]:
        with float64():
            params = parameters(fit)
        self._guide.remember(fit, params := narrow(params))
        return params

    def init(self, rng_key: Array, *args: Any, init_params: Any = None, **kwargs: Any) -> SINGState:
        """Check the model and find a start. It reads the data, so it cannot be jitted.

        ``init_params`` maps site names to starting values: ``param`` sites, sampled sites, and
        paths, whose NaN entries are interpolated.
        """
        with float64():
            problem, state = first_state(
                self._engine, rng_key, args, kwargs | self.static_kwargs, init_params
            )
        self._remember(Fit(self._engine, problem, state))
        return state

    def update(self, state: SINGState, *args: Any, **kwargs: Any) -> tuple[SINGState, Array]:
        """Take one step, and return the new state and its loss. It can be jitted.

        The step is a natural-gradient step on the paths or, if there are hyperparameters, one step
        on those with the paths refitted.
        """
        with float64():
            problem = self._engine.bind(state, args, kwargs | self.static_kwargs)
            state, loss = take_step(self._engine.learner(state.structure), problem, state)
        return state.replace(posterior=None), narrow(loss)

    def stable_update(self, state: SINGState, *args: Any, **kwargs: Any) -> tuple[SINGState, Array]:
        """The same as ``update``, which never moves to a state whose loss is not finite."""
        return self.update(state, *args, **kwargs)

    def evaluate(self, state: SINGState, *args: Any, **kwargs: Any) -> Array:
        """The loss of ``state``: minus the ELBO, with every constant."""
        with float64():
            problem = self._engine.bind(state, args, kwargs | self.static_kwargs)
            if state.posterior is not None:
                loss = -state.posterior.elbo
            else:
                loss = self._engine.learner(state.structure).loss(problem, state)
        return narrow(loss)

    def get_params(self, state: SINGState) -> dict[str, Any]:
        """The values of the model's ``param`` sites, and the parameters of ``guide``."""
        with float64():
            params = parameters(self._guide.fit_for(state))
        return narrow(params)

    def run(
        self,
        rng_key: Array,
        num_steps: int,
        *args: Any,
        progress_bar: bool = True,
        stable_update: bool = False,
        init_state: SINGState | None = None,
        init_params: Any = None,
        **kwargs: Any,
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
            kwargs: the model's keyword arguments.
        """
        if not isinstance(num_steps, int | np.integer) or num_steps < 1:
            raise ValueError(
                f"num_steps must be a positive whole number, got {num_steps!r}. The call is "
                "run(rng_key, num_steps, *model_args)."
            )
        kwargs, run = kwargs | self.static_kwargs, None
        try:
            with tqdm(total=num_steps, disable=not progress_bar) as bar, float64():
                if init_state is None:
                    begun = first_state(self._engine, rng_key, args, kwargs, init_params)
                else:
                    begun = resume(self._engine, init_state, args, kwargs)
                run = Run(self._engine, *begun, num_steps, bar)
                del begun
                run.finish(self._posterior)
                bar.total = bar.n
        except KeyboardInterrupt as interrupt:
            if run is not None:
                self._keep(run)
                interrupt.add_note("The fit so far is sing.last_result; go on from its state.")
            raise
        return self._keep(run)

    def _keep(self, run: Run) -> SINGResult:
        fit = Fit(self._engine, run.problem.replace(structure=run.state.structure), run.state)
        diagnostics = Diagnostics._of(fit, run.quadrature_error, run.tied)
        losses = np.array(run.losses)
        self.last_result = SINGResult(fit, self._remember(fit), losses, run.converged, diagnostics)
        return self.last_result

    def load(self, path: str | os.PathLike[str], *args: Any, **kwargs: Any) -> SINGResult:
        """Open a file written by ``result.save``, given the same model and arguments."""
        with float64():
            saved = load_fit(path, self._engine, args, kwargs | self.static_kwargs)
        diagnostics = Diagnostics._of(saved.fit, saved.quadrature_error, saved.tied)
        return SINGResult(
            saved.fit, self._remember(saved.fit), saved.losses, saved.converged, diagnostics
        )
