"""Running calls of compiled code side by side on a CPU."""

from __future__ import annotations

import collections
import contextlib
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import ParamSpec, TypeVar

import jax
from threadpoolctl import ThreadpoolController

from .options import on_cpu
from .precision import float64

_MOST_THREADS = 4  # beyond this, preparing the calls in Python is what takes the time
_LIMITING = threading.Lock()  # held by the one caller that will give BLAS its threads back
_libraries = functools.cache(ThreadpoolController)
_SETTINGS = [own for own in vars(jax).values() if isinstance(own, type(jax.default_device))]
P = ParamSpec("P")
T = TypeVar("T")
_Found = TypeVar("_Found")


@contextlib.contextmanager
def small_algebra() -> Iterator[None]:
    """Keep BLAS to one thread. Its threads spin while they wait for each other, so beside other
    work a small factorisation takes a hundred times as long."""
    with contextlib.ExitStack() as stack:
        if _LIMITING.acquire(blocking=False):
            stack.callback(_LIMITING.release)
            stack.enter_context(_libraries().limit(limits=1, user_api="blas"))
        yield


def as_in_this_thread(function: Callable[P, T]) -> Callable[P, T]:
    """For another thread: ``function`` in float64, under the settings that JAX has in this one.

    Contexts such as ``jax.default_device`` hold only in the thread that entered them.
    """
    values = [setting.value for setting in _SETTINGS]

    def settled(*args: P.args, **kwargs: P.kwargs) -> T:
        with contextlib.ExitStack() as stack:
            for setting, value in zip(_SETTINGS, values, strict=True):
                if setting.value != value:
                    stack.enter_context(setting(value))
            stack.enter_context(float64())
            return function(*args, **kwargs)

    return settled


def threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS) if on_cpu() else 1


def side_by_side(
    calls: Iterable[Callable[[], _Found]], *, alone: bool = False, new: bool = False
) -> list[_Found]:
    """The results in order, as NumPy arrays. A filter's small steps keep only one core busy.

    They run in turn if they must be ``alone``, as calls that span devices must. Otherwise the first
    does so only if it is ``new``, and compiles. ``calls`` is read as threads come free.
    """

    @as_in_this_thread
    def run(call: Callable[[], _Found]) -> _Found:
        return jax.device_get(call())

    calls, count = iter(calls), 1 if alone else threads()
    done = list(map(run, itertools.islice(calls, int(new) if count > 1 else None)))
    with ThreadPoolExecutor(count) as pool:
        running: collections.deque[Future] = collections.deque()
        for call in calls:
            running.append(pool.submit(run, call))
            if len(running) > count:
                done.append(running.popleft().result())
        return done + [future.result() for future in running]
