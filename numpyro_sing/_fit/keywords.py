"""Which of the keywords given to ``SING`` and its ``run`` are the model's."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Protocol, TypeVar, cast

from numpyro.primitives import Messenger

from .._jax import contents

_Method = TypeVar("_Method", bound=Callable[..., object])


class _Owner(Protocol):
    """What is read here of a ``SING``."""

    model: Callable[..., object]
    static_kwargs: dict[str, object]


_THEIRS = "model's "  # before a keyword, takes it past a parameter of the same name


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


def _belongs_to(model: Callable[..., object], name: str) -> bool:
    """Whether the model takes a keyword. It then gets it, as it did before SING had its own."""
    return takes(model, name) or _reads_from_kwargs(model, name)


def shares_num_particles(init: Callable[..., None]) -> Callable[..., None]:
    """Leave ``num_particles`` to a model that takes it."""

    @functools.wraps(init)
    def wrapper(
        self: _Owner, model: Callable[..., object], *args: object, **kwargs: object
    ) -> None:
        name = "num_particles"
        theirs = name in kwargs and _belongs_to(model, name)
        static = {name: kwargs.pop(name)} if theirs else {}
        init(self, model, *args, **kwargs)
        self.static_kwargs.update(static)

    return wrapper


def shares_run_keywords(run: _Method) -> _Method:
    """Leave ``callback`` and ``max_seconds`` to a model that takes them; see ``model_keywords``."""

    @functools.wraps(run)
    def wrapper(self: _Owner, /, *args: object, **kwargs: object) -> object:
        for name in kwargs.keys() & {"callback", "max_seconds"}:
            if _belongs_to(self.model, name):
                kwargs[_THEIRS + name] = kwargs.pop(name)
        return run(self, *args, **kwargs)

    return cast(_Method, wrapper)


def model_keywords(kwargs: Mapping[str, object]) -> dict[str, object]:
    """Those that ``run`` got beside its own, under the names that the model knows."""
    return {name.removeprefix(_THEIRS): value for name, value in kwargs.items()}
