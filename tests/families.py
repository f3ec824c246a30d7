"""Every distribution of NumPyro, found by introspection and built from its constraints.

A new family needs no edit here, unless it has an argument with no constraint and a new name.
"""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import biject_to, constraints, directional, transforms

DIM = 2
FAMILIES = {
    name: kind
    for name, kind in sorted(vars(dist).items())
    if inspect.isclass(kind) and issubclass(kind, dist.Distribution)
}
NOT_LAWS = {
    "Distribution": "it is the abstract base class",
    "Unit": "it has no value, and stands for numpyro.factor",
}
SQUARE = np.array([[2, 1], [1, 2]])
# The first that meets a parameter's constraint is taken. Integers come first, because 1 and 2 are
# where moments cease to exist, and where NumPyro's formulas for them divide by zero.
CANDIDATES = [1, 2, 0.25, -2, np.array([1, 2]), np.array([0.25, 0.75])]
CANDIDATES += [SQUARE, np.tril(SQUARE), SQUARE / 2, np.linalg.cholesky(SQUARE / 2)]


@pytest.fixture(autouse=True)
def short_bessel_series(monkeypatch):
    """NumPyro sums half a million terms at each density of a bivariate von Mises distribution.
    At these concentrations, all but the first few are nothing."""
    series = directional.log_I1
    monkeypatch.setattr(directional, "log_I1", lambda orders, x, terms=0: series(orders, x, 60))


def _base(name, shift, number):
    """The distribution that a wrapper wraps."""
    if "Gamma" in name:
        return dist.Gamma(number(2), number(1) if shift is None else jnp.exp(shift))
    if name.startswith(("Hurdle", "ZeroInflated")):
        return dist.Poisson(number(2) if shift is None else jnp.exp(shift))
    loc = number(1) if shift is None else shift
    if name == "SineSkewed":
        return dist.SineBivariateVonMises(loc, number(0), number(1), number(2), 0.25)
    if name in ("Independent", "MixtureSameFamily"):
        loc = jnp.asarray(loc)[..., None] + np.arange(DIM)
    if name == "GaussianCopula":
        loc = jnp.asarray(loc)[..., None]
    return dist.Normal(loc, number(1))


def _by_name(name, shift, number):
    """Arguments whose constraints say too little."""
    batch = () if shift is None else shift.shape
    base = lambda: _base(name, shift, number)  # noqa: E731
    flags = np.arange(np.prod(batch, dtype=int)).reshape(batch)
    return {
        "adj_matrix": lambda: 1.0 - np.eye(DIM),
        "base_dist": base,
        "base_distribution": base,
        "batch_shape": lambda: batch,
        "censored": lambda: flags % 3 == 2,
        "component_distribution": base,
        "component_distributions": lambda: [base(), dist.Laplace(base().loc, number(2))],
        "covariance_row": lambda: SQUARE[0] * 1.0,
        "dimension": lambda: DIM,
        "event_shape": lambda: (DIM + 1,) if name == "ZeroSumNormal" else (),
        "high": lambda: number(3),
        "init_dist": base,
        "left_censored": lambda: flags % 4 == 2,
        "low": lambda: number(1),
        "marginal_dist": base,
        "mask": lambda: np.ones(batch, bool),
        "mixing_distribution": lambda: dist.Categorical(np.array([0.25, 0.75])),
        "num_steps": lambda: DIM,
        "reinterpreted_batch_ndims": lambda: 1,
        "right_censored": lambda: flags % 4 == 3,
        "skewness": lambda: np.array([0.25, 0.25]),
        "sde_fn": lambda: lambda x, t: (-x, 1.0),
        "support": lambda: constraints.real,
        "total_count": lambda: 4,
        "transforms": transforms.SigmoidTransform,
        "transition_matrix": lambda: SQUARE / 4,
        "v": lambda: number(1) if shift is None else shift,
    } | (
        {"concentration": lambda: number(DIM + 1)}
        if "Wishart" in name
        else {"loc": lambda: SQUARE}
        if name == "MatrixNormal"
        else {"t": lambda: np.array([0.0, 0.5])}
    )


def _meeting(constraint, number, skip):
    each = (c for c in CANDIDATES if np.ndim(c) == constraint.event_dim)
    if constraint is constraints.unit_interval:  # whose ends leave nothing to chance
        constraint = constraints.open_interval(0, 1)
    with jax.ensure_compile_time_eval():
        fitting = [c for c in each if np.all(constraint(np.asarray(c, float)))]
    if not fitting:
        return constraint.feasible_like(np.ones((DIM,) * constraint.event_dim))
    value = fitting[min(skip, len(fitting) - 1) * (not constraint.event_dim)]
    return (
        value.astype(number if value.dtype.kind == "i" else float)
        if np.ndim(value)
        else (number(value) if isinstance(value, int) else value)
    )


def _arguments(name, shift, number, skip):
    kind, found, chosen = FAMILIES[name], {}, False
    named = _by_name(name, shift, number)
    for argument, parameter in inspect.signature(kind).parameters.items():
        constraint = kind.arg_constraints.get(argument)
        if parameter.default is None:  # of alternatives, such as a covariance and its root, one
            if constraint is None or chosen:
                continue
            chosen = True
        if argument in named:
            found[argument] = named[argument]()
        elif constraint is not None and not constraints.is_dependent(constraint):
            found[argument] = _meeting(constraint, number, skip)
        elif parameter.default is parameter.empty:
            raise LookupError(f"Say in tests/families.py what `{argument}` of {name} can be.")
    return found, named


def build(name, number=int, skip=0):
    """With Python numbers of this type wherever they will do; ``skip`` passes over candidates."""
    return FAMILIES[name](**_arguments(name, None, number, skip)[0])


def driven(name, state):
    """A batch of the family, in which one parameter that leaves the support alone follows
    ``state``. If it has none, the batch is of one distribution."""
    kind, (arguments, named) = FAMILIES[name], _arguments(name, state, float, 1)
    if not any(isinstance(a, dist.Distribution | list) for a in arguments.values()):
        moves = constraints.is_dependent(kind.support)
        for argument in (a for a in arguments if a not in named or a == "concentration"):
            constraint = kind.arg_constraints[argument]
            if constraints.is_dependent(constraint):  # the degrees of freedom of a Wishart
                constraint = constraints.greater_than(DIM)
            if constraint.is_discrete or (moves and argument in ("loc", "scale")):
                continue
            if "Copula" in name and not constraint.event_dim:  # JAX has no derivative in these
                continue
            free = biject_to(constraint).inv(jnp.asarray(arguments[argument], float))
            first = (np.arange(free.size) == 0).reshape(free.shape)
            shift = state.reshape(state.shape + (1,) * free.ndim) * first
            arguments[argument] = biject_to(constraint)(free + shift / 2)
            break
    fn = kind(**arguments)
    return fn if fn.batch_shape == state.shape else fn.expand(state.shape)
