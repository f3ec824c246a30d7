"""What each term reads, against dense Jacobians; and the likelihood at one time."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose
from numpyro.contrib.control_flow import scan

from numpyro_sing import SING, LinearDrift, latent_sde, observe
from numpyro_sing._jax import (
    compute_rows,
    fixed_values,
    inline_for_last,
    interpret,
    trace_reads,
    worth_knowing,
)
from numpyro_sing._model import likelihood_at_one_time, read
from tests.fitted import KEY, run

# Each maps an array of three axes to another; `r` makes its constants and `w` is unknown.
OPERATIONS = {
    "elementwise": lambda a, r, w: jnp.sin(a) * w + r.normal(size=a.shape[1:]),
    "floor": lambda a, r, w: jnp.maximum(a, 0.1),
    "broadcast": lambda a, r, w: a[..., :1] * r.normal(size=3),
    "merge": lambda a, r, w: jnp.tanh(a.reshape(-1, a.shape[2]) + 0.1).reshape(a.shape),
    "regroup": lambda a, r, w: a.reshape(a.shape[1], a.shape[0], -1),
    "ravel": lambda a, r, w: a.reshape(1, -1, 1),
    "transpose": lambda a, r, w: a.transpose(r.permutation(3)),
    "slice": lambda a, r, w: a[:, r.integers(a.shape[1]) :: r.choice([1, 2, -1])],
    "window": lambda a, r, w: lax.dynamic_slice_in_dim(a, jnp.int32(1), -(-a.shape[1] // 2), 1),
    "lag": lambda a, r, w: w * a + (1 - w) * jnp.roll(a, 1, 1),
    "index": lambda a, r, w: a[:, r.integers(-1, a.shape[1], 4)],
    "pairs": lambda a, r, w: a[r.integers(a.shape[0], size=(2, 3)), r.integers(a.shape[1], size=3)],
    "columns": lambda a, r, w: a[:, r.integers(a.shape[1], size=(3, 1)), np.array([0, -1])],
    "along": lambda a, r, w: jnp.take_along_axis(a, r.integers(a.shape[1], size=(len(a), 3, 1)), 1),
    "outside": lambda a, r, w: jnp.take(a, np.array([0, 99]), 1, mode="fill", fill_value=0.5),
    "table": lambda a, r, w: jnp.interp(a, np.linspace(-2, 2, 5), r.normal(size=5)),
    "delay": lambda a, r, w: a[:, (np.arange(3) * w).astype(int) % a.shape[1]],
    "set": lambda a, r, w: a.at[..., 0].set(jnp.cos(a[..., -1])),
    "bin": lambda a, r, w: jnp.zeros_like(a).at[:, r.integers(a.shape[1], size=a.shape[1])].add(a),
    "join": lambda a, r, w: jnp.concatenate([a, a**2], r.integers(3)),
    "stack": lambda a, r, w: jnp.stack([a[..., 0], a[..., -1] * w], r.integers(3)),
    "pad": lambda a, r, w: jnp.pad(a, [(0, 0), (1, 0), (0, 1)]),
    "readout": lambda a, r, w: a @ (w * r.normal(size=(a.shape[2], 3))),
    "select": lambda a, r, w: np.eye(a.shape[1])[r.integers(a.shape[1], size=3)] @ a,
    "mix": lambda a, r, w: jnp.einsum("btd,ts->bsd", a, r.integers(2, size=(a.shape[1], 2)) * 1.0),
    "sum": lambda a, r, w: a.sum(r.integers(3), keepdims=True),
    "softmax": lambda a, r, w: jax.nn.softmax(a),
    "cumsum": lambda a, r, w: lax.cumsum(a, int(r.integers(3)), reverse=bool(r.integers(2))),
    "sort": lambda a, r, w: jnp.sort(a, -1),
    "mask": lambda a, r, w: jnp.where(r.random(a.shape[1:]) < 0.5, a, a[:, ::-1]),
    "cond": lambda a, r, w: lax.cond(w > 0.5, jnp.sin, lambda b: b * b[:, :1], a),
    "map": lambda a, r, w: lax.scan(lambda c, v: (c + w, jnp.sin(v) * c), 1.0, a)[1],
    "scan": lambda a, r, w: lax.scan(lambda c, v: (c + v, c), a[0], a, reverse=True)[1],
    "call": lambda a, r, w: jax.jit(jax.checkpoint(jax.nn.softplus))(a),
    "solve": lambda a, r, w: jnp.linalg.solve(jnp.eye(a.shape[2]) + w, a[..., None])[..., 0],
    "fft": lambda a, r, w: jnp.fft.fft(a, axis=int(r.integers(3))).real,
    "loop": lambda a, r, w: lax.while_loop(
        lambda c: c[0] < w, lambda c: (c[0] + 1, c[1][::-1]), (0.0, a)
    )[1],
}
SHAPE = 2, 5, 2


def compose(names, seed):
    def function(weight, x):
        random = np.random.default_rng(seed)
        for name in names:
            x = OPERATIONS[name](x, random, weight)
        return x

    return function


def check_against_the_jacobian(function, seed):
    random = np.random.default_rng(seed)
    program = inline_for_last(jax.make_jaxpr(function)(1.0, np.ones(SHAPE)))
    wanted = worth_knowing(program, [False], zeros=bool(seed % 2))
    known = jax.jit(lambda: interpret(program, [None, None], outputs=wanted))()
    numbers = np.arange(10, dtype=np.int32).reshape(2, 5, 1)
    (out,) = program.jaxpr.outvars
    reads = trace_reads(program, numbers, dict(zip(wanted, jax.device_get(known), strict=True)))[
        out
    ]
    first, last = (np.broadcast_to(labels, out.aval.shape).ravel() for labels in reads[:2])
    axes = [axis for axis, n in enumerate(reads.last.shape) if n > 1]

    def by_rows(weight, x):
        fixed = fixed_values(program, [weight])
        shape = [out.aval.shape[axis] for axis in axes]

        def row(point, *position):
            state = x.reshape(10, 2)[point]
            return compute_rows(
                program, fixed, [(out, dict(zip(axes, position, strict=True)))], state
            )[0]

        positions = np.indices(shape, np.int32).reshape(len(axes), reads.last.size)
        return jax.vmap(row)(reads.last.ravel(), *positions).ravel()

    @jax.jit
    def measure(weight, x):
        whole = jnp.moveaxis(function(weight, x), axes, range(len(axes))).ravel()
        rows = by_rows(weight, x) if reads.single else whole
        return jax.jacfwd(function, 1)(weight, x), rows, whole

    for weight in (0.3, 1.7):
        jacobian, rows, whole = measure(weight, random.normal(size=SHAPE))
        entry, point = np.nonzero(np.asarray(jacobian).reshape(-1, 10, 2).any(-1))
        assert np.all((first[entry] <= point) & (point <= last[entry]))
        assert_allclose(rows, whole, atol=1e-10)
    return reads


COUPLING = set("lag delay bin mix sum cumsum mask cond scan fft loop".split())


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_is_followed(name):
    assert check_against_the_jacobian(compose([name], 1), 1).single or name in COUPLING


@pytest.mark.slow
@settings(max_examples=40)
@given(
    names=st.lists(st.sampled_from(list(OPERATIONS)), min_size=2, max_size=4),
    seed=st.integers(0, 99),
)
def test_random_programs_cover_their_jacobian_and_slice_to_their_value(names, seed):
    check_against_the_jacobian(compose(names, seed), seed)


def in_a_scan(x, y, index):
    def step(level, row):
        observe("y", dist.Normal(row[0] + level, 1.0), row[1])
        return 0.9 * level, None

    scan(step, 1.0, (x[0], y))


READOUT = np.array([[1.0, -0.5], [0.3, 0.8]])
LIKELIHOODS = {
    "indexed": lambda x, y, index: observe("y", dist.StudentT(3.0, x[0, index] + y[::-1] / 2), y),
    "readout": lambda x, y, index: observe("y", dist.Poisson(jnp.exp(x @ READOUT)), y**2),
    "correlated": lambda x, y, index: numpyro.sample(
        "y", dist.MultivariateNormal(x, READOUT @ READOUT.T), obs=y
    ),
    "summed": lambda x, y, index: numpyro.factor("y", 3 - 2 * jnp.sum(jnp.abs(x - y)) + x.mean()),
    "padded": lambda x, y, index: observe("y", dist.Normal(jnp.concatenate([y[:1], x[1, 1:]])), y),
    "scanned": in_a_scan,
}


def one_time(name, size):
    def model(y, index):
        initial = dist.Normal(jnp.zeros((2, 2)), 1.0)
        x = latent_sde("x", LinearDrift(-np.eye(2)), 1.0, initial, np.arange(size))
        LIKELIHOODS[name](x, y, index)

    random = np.random.default_rng(0)
    args = random.integers(3, size=(size, 2)) * 1.0, np.arange(size) // 2 * 2
    problem = SING(model)._engine.prepare(KEY, args, {}).problem
    x = random.normal(size=(2, size, 2))
    return problem, x, likelihood_at_one_time(problem, {}, problem.structure.paths[0], 0 * x)


@pytest.mark.slow
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_likelihood_at_one_time_sums_to_the_whole_at_a_cost_free_of_the_length(name):
    costs = []
    for size in (600, 1200) if name == "scanned" else (10, 30):
        problem, x, found = one_time(name, size)
        total = jax.jit(jax.vmap(found.at))(np.arange(2 * size), x.reshape(-1, 2)).sum()
        assert_allclose(total + found.offset, read(problem, {"x": x}).term("y").sum())
        program = jax.make_jaxpr(found.at)(np.int32(0), x[0, 0])
        costs.append(sum(var.aval.size for eqn in program.eqns for var in eqn.outvars))
    assert costs[0] == costs[1]


TIMES = np.arange(8.0)
PRIOR = np.exp(-np.abs(TIMES[:, None] - TIMES))
DATA = np.random.default_rng(0).normal(size=8)


def stationary():
    return latent_sde("x", LinearDrift(-1.0), 2**0.5, dist.Normal(jnp.zeros(1)), TIMES)[..., 0]


def exact_mean(operator, y):
    return PRIOR @ operator.T @ np.linalg.solve(operator @ PRIOR @ operator.T + np.eye(len(y)), y)


@pytest.mark.slow
def test_a_matrix_of_data_is_read_anew_when_its_zeros_change():
    def model(operator, y):
        observe("y", dist.Normal(operator @ stationary(), 1.0), y)

    sing, banded = SING(model), np.eye(8) + np.eye(8, k=1)
    state = run(sing, np.eye(8)[::-1], DATA).state
    assert not state.structure.terms_of("joint")
    with pytest.raises(Exception, match="other grid points.*Call init"):
        jax.block_until_ready(jax.jit(sing.update)(state, banded, DATA))
        jax.effects_barrier()
    for _ in range(20):
        state = sing.update(state, banded, DATA)[0]
    assert_allclose(
        sing.get_params(state)["x_sing_mean"][:, 0], exact_mean(banded, DATA), atol=1e-4
    )


def test_a_coupling_that_starts_at_zero_or_shows_in_a_late_minibatch_is_found():
    def weighted():
        x, share = stationary(), numpyro.param("share", 1.0)
        observe("y", dist.Normal(share * x[1:] + (1 - share) * x[:-1], 1.0), DATA[1:])

    def batched(lags):
        with numpyro.plate("trials", 4, subsample_size=2) as rows:
            x = stationary()
            earlier = jnp.take_along_axis(x, (np.arange(8) - lags[rows, None]) % 8, 1)
            observe("y", dist.Normal(x * earlier, 1.0).to_event(1), DATA)

    for model, args in ((weighted, ()), (batched, (np.array([0, 0, 0, 1]),))):
        structure = SING(model)._engine.prepare(KEY, args, {}).problem.structure
        assert [term.name for term in structure.terms_of("joint")] == ["y"]
