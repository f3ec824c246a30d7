"""The Gaussian distribution over paths whose precision is block tridiagonal."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.kl import kl_divergence
from numpyro.distributions.util import validate_sample

from .. import chain as chains
from .._jax import float64, has_tracers
from ..chain import Chain, matmul
from ..chain.linalg import cholesky, matvec, transpose


class GaussMarkovChain(Distribution):
    """A Gaussian over paths ``(T, D)`` with density proportional to exp(h·x - x·Λx / 2).

    Args:
        precision_diag: the diagonal blocks of Λ, the paper's J, of shape ``(..., T, D, D)``.
        precision_lower: the blocks at (i+1, i), the paper's L, of shape ``(..., T-1, D, D)``.
        information: the paper's h, which is Λ times the mean, of shape ``(..., T, D)``.
        parallel: ``True`` for scans of depth log T, ``False`` for sequential ones, ``None`` for
            whichever suits the backend.
        validate_args: whether to check concrete arguments and values.

    Natural parameters of a finely discretised process lose the answer when rounded to float32.
    Float64 NumPy arrays are therefore factorised in float64 even without ``jax_enable_x64``.
    """

    arg_constraints = {
        "precision_diag": constraints.independent(constraints.real, 3),
        "precision_lower": constraints.independent(constraints.real, 3),
        "information": constraints.real_matrix,
    }
    support = constraints.real_matrix
    reparametrized_params = ["precision_diag", "precision_lower", "information"]
    pytree_data_fields = ("_chain", "_valid", "_natural")
    pytree_aux_fields = ("_parallel",)

    _chain: Chain
    _valid: Bool[Array, "*batch T"] | None
    _natural: tuple[Array, ...] | None
    _parallel: bool | None

    def __init__(
        self,
        precision_diag: Float[ArrayLike, "... T D D"],
        precision_lower: Float[ArrayLike, "... T-1 D D"],
        information: Float[ArrayLike, "... T D"],
        *,
        parallel: bool | None = None,
        validate_args: bool | None = None,
    ) -> None:
        diag, lower, vector = arrays = _arrays(precision_diag, precision_lower, information)
        if vector.ndim < 2 or 0 in vector.shape[-2:]:
            raise ValueError(
                f"information must have shape (..., T, D) with T, D >= 1, but has {vector.shape}."
            )
        length, size = vector.shape[-2:]
        _batch_shape(
            precision_diag=(diag, (length, size, size)),
            precision_lower=(lower, (length - 1, size, size)),
            information=(vector, (length, size)),
        )
        self._natural = tuple(jnp.asarray(a) for a in arrays)
        self._assign(_factorize(arrays, parallel), None, parallel, validate_args)

    @classmethod
    def from_transitions(
        cls,
        initial_mean: Float[ArrayLike, "... D"],
        initial_covariance: Float[ArrayLike, "... D D"],
        matrices: Float[ArrayLike, "... T-1 D D"],
        offsets: Float[ArrayLike, "... T-1 D"],
        covariances: Float[ArrayLike, "... T-1 D D"],
        *,
        parallel: bool | None = None,
        validate_args: bool | None = None,
    ) -> Self:
        """Build the chain with ``x[i+1] ~ N(matrices[i] @ x[i] + offsets[i], covariances[i])``.

        The three transition arguments broadcast along time, so those that do not vary may leave
        that axis out, as long as one of them has it.
        """
        mean, covariance, *steps = _arrays(
            initial_mean, initial_covariance, matrices, offsets, covariances
        )
        if mean.ndim < 1 or mean.shape[-1] < 1:
            raise ValueError(f"initial_mean must have shape (..., D), but has {mean.shape}.")
        size = mean.shape[-1]
        *step_batch, count = _batch_shape(
            matrices=(steps[0], (size, size)),
            offsets=(steps[1], (size,)),
            covariances=(steps[2], (size, size)),
        ) or (None,)
        if count is None:
            raise ValueError(
                "One of matrices, offsets and covariances must have a time axis of length T-1."
            )
        batch = _batch_shape(
            initial_mean=(mean, (size,)),
            initial_covariance=(covariance, (size, size)),
            transitions=(jax.ShapeDtypeStruct(step_batch, mean.dtype), ()),
        )

        def join(first: Array, rest: Array, *event: int) -> Array:
            first = jnp.expand_dims(jnp.broadcast_to(first, batch + event), len(batch))
            rest = jnp.broadcast_to(rest, (*batch, count, *event))
            return jnp.concatenate([first, rest], axis=len(batch))

        gain = join(jnp.zeros_like(covariance), steps[0], size, size)
        scale = join(cholesky(covariance), cholesky(steps[2]), size, size)
        chain = Chain(
            chains.affine_scan(gain, join(mean, steps[1], size), parallel=parallel),
            gain,
            scale,
            chains.marginal_covariance(gain, scale, parallel=parallel),
        )
        self = cls.__new__(cls)
        self._natural = None
        self._assign(chain, None, parallel, validate_args)
        return self

    @classmethod
    def _from_chain(
        cls,
        chain: Chain,
        *,
        valid: Bool[Array, "*batch T"] | None = None,
        parallel: bool | None = None,
    ) -> Self:
        """Wrap ``chain``, unchecked. ``valid`` marks the leading, real points of padded trials.

        Densities count real points only. In the padding, a path stays at its last real state.
        """
        self = cls.__new__(cls)
        self._natural = None
        self._assign(chain, valid, parallel, False)
        return self

    def _assign(
        self, chain: Chain, valid: Array | None, parallel: bool | None, validate_args: bool | None
    ) -> None:
        self._chain, self._valid, self._parallel = chain, valid, parallel
        super().__init__(chain.mean.shape[:-2], chain.mean.shape[-2:], validate_args=validate_args)

    def validate_args(self, strict: bool = True) -> None:
        """Raise ``ValueError`` unless the chain is a proper Gaussian."""
        chain = _without_padding(self._chain, self._valid)
        if has_tracers(chain):
            if strict:
                raise RuntimeError("Cannot validate arguments inside jitted code.")
        elif not np.isfinite(np.asarray(chain.scale)).all():
            subject = "covariances" if self._natural is None else "block-tridiagonal precision"
            raise ValueError(f"GaussMarkovChain's {subject} must be finite and positive definite.")
        elif not np.isfinite(np.asarray(chain.mean)).all():
            raise ValueError("GaussMarkovChain's mean is not finite; check its arguments for NaN.")

    @property
    def batch_shape(self) -> tuple[int, ...]:
        # Read from the arrays, so that it stays true when vmap or indexing changes them.
        return self._chain.mean.shape[:-2]

    def expand(self, batch_shape: Sequence[int]) -> Self:
        """Return this distribution broadcast to ``batch_shape``."""
        batch = tuple(batch_shape)
        if batch == self.batch_shape:
            return self
        if jnp.broadcast_shapes(batch, self.batch_shape) != batch:
            raise ValueError(f"Cannot expand batch shape {self.batch_shape} to {batch}.")
        expanded = copy.copy(self)
        expanded._batch_shape = batch
        expanded._chain = Chain(
            jnp.broadcast_to(self._chain.mean, batch + self.event_shape),
            *(jnp.broadcast_to(a, batch + a.shape[-3:]) for a in self._chain[1:]),
        )
        return expanded

    def sample(
        self, key: Array | None, sample_shape: tuple[int, ...] = ()
    ) -> Float[Array, "... T D"]:
        """Draw paths, differentiably in the parameters."""
        if key is None:
            raise ValueError("Sampling needs a PRNG key; use numpyro.handlers.seed in a model.")
        chain = _without_padding(self._chain, self._valid)
        noise = jax.random.normal(key, self.shape(tuple(sample_shape)), chain.scale.dtype)
        if not self._is_wide(noise):
            return self._hold(chains.sample(chain, noise, parallel=self._parallel), 1)
        centred = chains.sample(chain._replace(mean=0 * chain.mean), noise, parallel=self._parallel)
        return self.mean + np.asarray(self._hold(centred, 1))

    def _is_wide(self, other: Any = None) -> bool:
        """Whether the mean is kept in NumPy, because JAX's precision would round it visibly."""
        return isinstance(self._chain.mean, np.ndarray) and not has_tracers((other, self._valid))

    @validate_sample
    def log_prob(self, value: Float[ArrayLike, "... T D"]) -> Float[Array, "..."]:
        """Return the log density of paths."""
        if (shape := np.shape(value))[-2:] != self.event_shape:
            raise ValueError(f"value must end in (T, D) = {self.event_shape}, not {shape}.")
        chain = self._chain
        if self._is_wide(value):
            value, chain = np.asarray(value) - chain.mean, chain._replace(mean=0 * chain.mean)
        value = jnp.asarray(value)
        if self._valid is not None:
            value = jnp.where(self._valid[..., None], value, 0)
        terms = chains.log_prob(_without_padding(chain, self._valid), value)
        return _sum_valid(terms, self._valid)

    def entropy(self) -> Float[Array, "*batch"]:
        """Return the entropy of the whole path."""
        return _sum_valid(chains.entropy(_without_padding(self._chain, self._valid)), self._valid)

    @property
    def log_normalizer(self) -> Float[Array, "*batch"]:
        """The paper's A(η): the log integral of exp(h·x - x·Λx / 2)."""
        return -self.log_prob(jnp.zeros(self.event_shape, self._chain.scale.dtype))

    @property
    def mean(self) -> Float[Array, "*batch T D"]:
        """E[x[i]]."""
        return self._hold(self._chain.mean, 1)

    @property
    def mode(self) -> Float[Array, "*batch T D"]:
        """The most probable path, which is the mean."""
        return self.mean

    @property
    def variance(self) -> Float[Array, "*batch T D"]:
        """The diagonal of :attr:`marginal_covariance`."""
        return jnp.diagonal(self.marginal_covariance, axis1=-2, axis2=-1)

    @property
    def marginal_covariance(self) -> Float[Array, "*batch T D D"]:
        """Cov(x[i], x[i])."""
        return self._hold(self._chain.covariance, 2)

    @property
    def cross_covariance(self) -> Float[Array, "*batch T-1 D D"]:
        """Cov(x[i+1], x[i])."""
        gain = self._chain.gain
        if self._valid is not None:
            identity = jnp.eye(gain.shape[-1], dtype=gain.dtype)
            gain = jnp.where(self._valid[..., None, None], gain, identity)
        return matmul(gain[..., 1:, :, :], self.marginal_covariance[..., :-1, :, :])

    @property
    def precision_diag(self) -> Float[Array, "*batch T D D"]:
        """The paper's J."""
        return self._natural_parameter(0, 3)

    @property
    def precision_lower(self) -> Float[Array, "*batch T-1 D D"]:
        """The paper's L."""
        return self._natural_parameter(1, 3)

    @property
    def information(self) -> Float[Array, "*batch T D"]:
        """The paper's h."""
        return self._natural_parameter(2, 2)

    def _natural_parameter(self, index: int, rank: int) -> Array:
        natural = self._natural or _natural_parameters(_without_padding(self._chain, self._valid))
        return jnp.broadcast_to(natural[index], self.batch_shape + natural[index].shape[-rank:])

    def _hold(self, values: Array, rank: int) -> Array:
        """Fill the padding with the last real entry; ``rank`` axes follow the time axis."""
        if self._valid is None:
            return values
        last = self._valid.sum(-1, keepdims=True) - 1
        index = jnp.clip(jnp.arange(self.event_shape[0]), 0, jnp.maximum(last, 0))
        index = index.reshape((1,) * (values.ndim - index.ndim - rank) + index.shape + (1,) * rank)
        if isinstance(values, np.ndarray) and not has_tracers(index):
            return np.take_along_axis(values, np.asarray(index), axis=-1 - rank)  # type: ignore[return-value]
        return jnp.take_along_axis(values, index, axis=-1 - rank)


@kl_divergence.register(GaussMarkovChain, GaussMarkovChain)
def _kl(q: GaussMarkovChain, p: GaussMarkovChain) -> Array:
    if q.event_shape != p.event_shape:
        raise ValueError(f"Event shapes must agree, but are {q.event_shape} and {p.event_shape}.")
    valid = q._valid if p._valid is None else p._valid if q._valid is None else q._valid & p._valid
    terms = chains.kl(_without_padding(q._chain, valid), _without_padding(p._chain, valid))
    return _sum_valid(terms, valid)


def _arrays(*values: Any) -> list[Any]:
    """Convert to one floating type, keeping concrete float64 whatever JAX's precision."""
    if has_tracers(values):
        traced = [jnp.asarray(v) for v in values]
        return [a.astype(jnp.result_type(float, *traced)) for a in traced]
    arrays = [v if isinstance(v, jax.Array) else np.asarray(v) for v in values]
    floats = [a.dtype for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)]
    dtype = np.result_type(np.float32, *floats) if floats else np.dtype(float)
    return [a if a.dtype == dtype else np.asarray(a, dtype) for a in arrays]


def _batch_shape(**arguments: tuple[Any, tuple[int, ...]]) -> tuple[int, ...]:
    """Check that each array ends in its expected shape, and broadcast what comes before."""
    batches = {}
    for name, (array, event) in arguments.items():
        split = max(array.ndim - len(event), 0)
        if array.shape[split:] != event:
            expected = ", ".join(map(str, event))
            raise ValueError(f"{name} must have shape (..., {expected}), but has {array.shape}.")
        batches[name] = array.shape[:split]
    try:
        return np.broadcast_shapes(*batches.values())
    except ValueError:
        raise ValueError(f"The leading axes do not broadcast: {batches}.") from None


def _factorize(arrays: list[Any], parallel: bool | None) -> Chain:
    def run(diag: Array, lower: Array, information: Array) -> Chain:
        lower = jnp.pad(lower, [(0, 0)] * (lower.ndim - 3) + [(1, 0), (0, 0), (0, 0)])
        return chains.factorize(diag, lower, information, parallel=parallel)

    dtype = jax.dtypes.canonicalize_dtype(arrays[0].dtype)
    if dtype == arrays[0].dtype:
        return run(*arrays)
    # Evaluate now even inside jit: the enclosing float32 program cannot hold float64 values.
    with jax.core.eval_context(), float64():
        return Chain(*(a.astype(dtype) for a in run(*arrays)))


def _natural_parameters(chain: Chain) -> tuple[Array, ...]:
    diag, lower = chains.precision(chain)
    lower = lower[..., 1:, :, :]
    information = matvec(diag, chain.mean)
    information = information.at[..., 1:, :].add(matvec(lower, chain.mean[..., :-1, :]))
    information = information.at[..., :-1, :].add(matvec(transpose(lower), chain.mean[..., 1:, :]))
    return diag, lower, information


def _without_padding(chain: Chain, valid: Array | None) -> Chain:
    """Put independent standard normals in the padding, so that NaN there reaches no gradient."""
    if valid is None:
        return chain
    mask, identity = valid[..., None, None], jnp.eye(chain.mean.shape[-1], dtype=chain.scale.dtype)
    return Chain(
        jnp.where(valid[..., None], chain.mean, 0),
        jnp.where(mask, chain.gain, 0),
        jnp.where(mask, chain.scale, identity),
        jnp.where(mask, chain.covariance, identity),
    )


def _sum_valid(terms: Array, valid: Array | None) -> Array:
    return (terms if valid is None else jnp.where(valid, terms, 0)).sum(-1)
