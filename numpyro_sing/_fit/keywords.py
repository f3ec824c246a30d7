"""Which of the keywords given to ``SING`` are the model's."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from numpyro.primitives import Messenger

from .._jax import contents


def _parameters(model: Callable[..., object]) -> Mapping[str, inspect.Parameter]:
    """Those of the model, or of the function inside its handlers."""
    while isinstance(model, Messenger) and model.fn is not None:
        model = model.fn
    try:
        return inspect.signature(model).parameters
    except (TypeError, ValueError):
        return {}


def takes(model: Callable[..., object], name: str) -> bool:
    return name in _parameters(model)


def _reads_from_kwargs(model: Callable[..., object], name: str) -> bool:
    """Whether a model with ``**kwargs`` has the name in its code, or in code that it calls."""
    if all(p.kind != p.VAR_KEYWORD for p in _parameters(model).values()):
        return False
    codes = (leaf for leaf in contents(model) if inspect.iscode(leaf))
    return any(name in (*code.co_consts, *code.co_varnames) for code in codes)


def shares_num_particles(init: Callable[..., None]) -> Callable[..., None]:
    """Leave ``num_particles`` to a model that takes it, as it was before SING had its own."""

    @functools.wraps(init)
    def wrapper(self: Any, model: Callable[..., object], *args: object, **kwargs: object) -> None:
        name = "num_particles"
        theirs = name in kwargs and (takes(model, name) or _reads_from_kwargs(model, name))
        static = {name: kwargs.pop(name)} if theirs else {}
        init(self, model, *args, **kwargs)
        self.static_kwargs.update(static)

    return wrapper
