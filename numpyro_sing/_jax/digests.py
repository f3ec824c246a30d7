"""Numbers that tell arrays, and traced programs, from others."""

from __future__ import annotations

import pickle
import re
import types
import zlib
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from .jaxprs import Equation, Program, body_of, interpret


def numbers_of(array: jax.Array | np.ndarray) -> jax.Array | np.ndarray:
    """The array itself, or the bits of a random key."""
    is_key = isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(array) if is_key else array


def _bytes(leaf: object) -> bytes | memoryview:
    if isinstance(leaf, str):
        return leaf.encode(errors="replace") + b"\0"
    if isinstance(leaf, jax.core.Tracer | types.CodeType | jax.stages.Wrapped):
        return str(id(leaf)).encode()
    if isinstance(leaf, jax.Array | np.ndarray) and not np.ma.isMA(leaf):
        with jax.core.eval_context():
            array = np.asarray(numbers_of(leaf), order="C")
        if array.dtype.kind != "O":
            return array.ravel().view(np.uint8).data
    try:
        return pickle.dumps(leaf)
    except (TypeError, AttributeError, pickle.PicklingError):
        return repr(leaf).encode()


def digest(leaves: Iterable[object]) -> int:
    """A number that tells these arrays, tables, numbers and strings from others."""
    total = 0
    for leaf in leaves:
        form = f"{getattr(leaf, 'shape', '')}{getattr(leaf, 'dtype', '')}"
        total = zlib.crc32(_bytes(leaf), zlib.crc32(form.encode(), total))
    return total


def without_addresses(value: object) -> str:
    return re.sub(r"0x[0-9a-f]+", "", repr(value))


def describe_program(program: Program, known: dict[int, int] | None = None) -> list[object]:
    """Text and arrays that are equal for two programs only if they compute the same."""
    known = {} if known is None else known  # the digests of inner programs, by their identity
    parts: list[object] = []

    def note(value: object) -> int:
        parts.append(value)
        return len(parts)

    def setting(value: object) -> object:
        if isinstance(value, Program):
            if id(value) not in known:
                name = getattr(value, "jaxpr", value).debug_info.func_name  # see ``detaching``
                known[id(value)] = digest([name, *describe_program(value, known)])
            return known[id(value)]
        return list(map(setting, value)) if isinstance(value, tuple) else value

    def rule(eqn: Equation, inputs: list[object]) -> list[object]:
        settings = without_addresses({name: setting(value) for name, value in eqn.params.items()})
        number = note(f"{eqn.primitive.name}{inputs}{settings}")
        return [(number, i) for i in range(len(eqn.outvars))]

    inputs = [note(str(var.aval)) for var in body_of(program).invars]
    note(str(interpret(program, inputs, rule, note)))
    return parts
