"""Binding a model to arguments, with compiled code reused only while it is still right."""

from __future__ import annotations

from collections.abc import Callable, Hashable

from .._jax import contents, digest
from .._warnings import SINGWarning, warn
from .arguments import Arguments
from .choices import Choices
from .problem import Problem, Program
from .recorder import ModelTrace, record
from .structure import Passing

_KEPT = 4  # forms of a model and its arguments whose programs a SING holds on to


def _traces(
    model: Callable[..., object], arguments: Arguments, choices: Choices
) -> tuple[ModelTrace, ...]:
    """With minibatches there is a second, of all trials, from which results are computed."""
    first = record(model, arguments, choices)
    if not any("sizes" in statement.facts for statement in first.statements.values()):
        return (first,)
    return first, record(model, arguments, choices, whole=True)


class Binder:
    """A model, and the programs that it has lately been traced to."""

    def __init__(self, model: Callable[..., object]) -> None:
        self.model = model
        self.passing = Passing.TRACED  # the way of passing arguments that it last accepted
        self._programs: dict[Hashable, Program] = {}
        self._traces: dict[Hashable, tuple[ModelTrace, ...]] = {}

    def bind(self, arguments: Arguments, choices: Choices, *, anew: bool) -> Problem:
        """Run the model to see whether it has changed.

        Without ``anew``, do so only if something that it is seen to refer to has.
        """
        form = arguments.tree, tuple((array.shape, array.dtype) for array in arguments.data)
        recorded = Choices(points=choices.points, euler=choices.euler).number

        def appearance() -> tuple[Hashable, int, int, int]:
            return form, recorded, digest(contents(arguments.leaves)), digest(contents(self.model))

        if anew or (seen := appearance()) not in self._traces:
            traces = _traces(self.model, arguments, choices)
            self._traces.pop(seen := appearance(), None)  # running it may have changed that
            self._traces = dict([*self._traces.items(), (seen, traces)][-_KEPT:])
        traces = self._traces[seen]
        identity = digest([seen[2], choices.number, *(trace.digest for trace in traces)])
        program = self._programs.pop((form, identity), None) or Program(traces, choices, identity)
        program.model, program.arguments, program.appearance = self.model, arguments.bare, seen[2:]
        self._programs[form, identity] = program
        for stale in list(self._programs)[:-_KEPT]:
            self._programs.pop(stale).compiled.clear()
        return Problem(program, arguments.data)

    def release(self) -> None:
        for program in self._programs.values():
            program.compiled.clear()


def _is_unchanged(problem: Problem) -> bool:
    program = problem.program
    arguments, model = program.appearance
    if digest(contents(program.arguments.leaves)) != arguments:  # a run would tell nothing
        return digest(contents(program.model)) == model
    try:
        now = record(program.model, program.arguments._replace(data=problem.data), program.choices)
    except Exception:
        return False
    return now.digest == program.traces[0].digest


def warn_if_changed(problem: Problem, user: str, *, anew: bool = False) -> None:
    """For a ``user`` that is about to run the model's Python, as if it were the fitted model.

    Without ``anew``, the last verdict stands until something that the model refers to changes.
    """
    program = problem.program
    if anew or digest(contents(program.model)) != program.verdict[0]:
        same = _is_unchanged(problem)
        program.verdict = digest(contents(program.model)), same
    if not program.verdict[1]:
        warn(
            f"The model has changed since it was fitted, and {user} runs it as it is now. Restore "
            "the globals or attributes that it reads, or fit it again.",
            SINGWarning,
        )
