"""Binding a model to arguments, with compiled code reused only while it is still right."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax import contents, describe_program, has_tracers, snapshot, with_own_arrays
from ..distributions import Answers, GridFacts, Question, cuts_at
from .arguments import Arguments
from .choices import Choices
from .digests import digest
from .first_trace import everything, first_trace
from .problem import Problem, Program

_PROGRAMS_KEPT = 4  # forms of arguments whose compiled code a SING holds on to
_MARKS_KEPT = 64  # states of a model that are recognised without tracing it


class Binder:
    def __init__(self, model: Callable[..., Any]) -> None:
        self.model = model
        self._programs: dict[Any, Program] = {}
        self._marks: dict[Any, Any] = {}

    def bind(self, arguments: Arguments, choices: Choices, *, anew: bool) -> Problem:
        """Trace the model to see whether it has changed.

        Without ``anew``, do so only if something that it is seen to refer to has.
        """
        form = arguments.tree, tuple((array.shape, array.dtype) for array in arguments.data)
        static = digest([*contents(arguments.leaves), choices.number])
        mark = form, static, digest(contents(self.model))
        if anew or (key := self._marks.get(mark)) not in self._programs:
            parts = self._describe(arguments, choices)
            key = form, digest([static, *parts])
            self._marks = dict(list(self._marks.items())[-_MARKS_KEPT:]) | {mark: key}
            if key not in self._programs:
                self._add(key, arguments, choices, parts)
        return Problem(self._programs[key], arguments.data)

    def open_questions(self, arguments: Arguments, choices: Choices) -> dict[str, Any]:
        """The facts behind each statement that ``choices`` leave undecided."""
        facts: dict[str, Any] = {}

        def provisional(name: str, question: Question) -> Any:
            facts[name] = question.facts
            if not isinstance(question.facts, GridFacts):
                return NotImplemented
            return cuts_at(np.ones(question.facts.times.shape[-1] - 1))

        model = Answers(choices.applied_to(snapshot(self.model)), provisional)
        program = Program(model, arguments._replace(leaves=snapshot(arguments.leaves)), Choices())

        def run(data: list[Array]) -> dict[str, Any]:
            first_trace(Problem(program, data), None, {})
            return facts

        return jax.device_get(jax.jit(run)(arguments.data))

    def _describe(self, arguments: Arguments, choices: Choices) -> list[Any]:
        own = arguments._replace(leaves=snapshot(arguments.leaves))
        # Only the first run is of the model itself, whose side effects then happen once.
        live = Program((snapshot if self._programs else with_own_arrays)(self.model), own, choices)
        names: list[str] = []

        def run(data: list[Array]) -> list[Any]:
            arrays, names[:] = everything(Problem(live, data))
            return [leaf for leaf in jax.tree.leaves(arrays) if hasattr(leaf, "dtype")]

        return jax.tree.leaves(describe_program(jax.make_jaxpr(run)(arguments.data))) + names

    def _add(self, key: Any, arguments: Arguments, choices: Choices, parts: list[Any]) -> None:
        own = arguments._replace(leaves=snapshot(arguments.leaves))
        self._programs[key] = program = Program(snapshot(self.model), own, choices, key[1])
        arrays = (
            a
            for a in parts
            if np.ndim(a) and not has_tracers(a) and jnp.issubdtype(a.dtype, jnp.floating)
        )
        program.constants = [np.array(array) for array in arrays]
        for stale in list(self._programs)[:-_PROGRAMS_KEPT]:
            self._programs.pop(stale).compiled.clear()

    def release(self) -> None:
        for program in self._programs.values():
            program.compiled.clear()
