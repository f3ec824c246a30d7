"""Asking the handlers around a statement what was decided for its name.

A grid or a set of inducing points may be chosen by inference. And a path with ``max_step`` is
sampled under another name than the user's, by which handlers such as ``reparam`` know it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
import numpyro.distributions as dist
from jaxtyping import PyTree
from numpyro.distributions import Distribution
from numpyro.primitives import Messenger, apply_stack


class Undecided(ValueError):
    """A statement cannot go on until inference has chosen for it."""


class Question(dist.Unit):
    """The distribution of a site that no trace records. Handlers write on it."""

    def __init__(self, facts: PyTree) -> None:
        self.facts = facts
        self.answer: PyTree = None
        self.inferring = False  # SING is asking, and will choose if it has not
        self.reparam = False
        self.substituted: PyTree = None
        super().__init__(np.zeros(()), validate_args=False)

    def expand(self, batch_shape: Sequence[int]) -> Self:
        return self


class _Unrecorded(dict):
    """Traces pass over a message that has no name."""

    def __contains__(self, key: object) -> bool:
        return key != "name" and super().__contains__(key)

    def copy(self) -> _Unrecorded:
        return _Unrecorded(self)


def ask(name: str, facts: object = None) -> Question:
    question, nothing = Question(facts), np.zeros(0)
    message = _Unrecorded(
        type="sample",
        name=name,
        fn=question,
        args=(),
        kwargs={"rng_key": None, "sample_shape": ()},
        value=nothing,
        scale=None,
        is_observed=1,  # `condition` and `do` make it True
        intermediates=[],
        cond_indep_stack=[],
        infer={"question": question},
    )
    apply_stack(message)
    if message["is_observed"] is True:
        raise ValueError(
            "its value is computed from a grid, and cannot be conditioned on. Use `observe` with "
            "some noise, or leave out `max_step`."
        )
    question.substituted = None if message["value"] is nothing else message["value"]
    return question


class Answers(Messenger):
    """Gives ``answer(name, question)`` to each question that is still open."""

    def __init__(self, fn: Distribution, answer: Callable[[str, Question], object]) -> None:
        self.answer = answer
        super().__init__(fn)

    def process_message(self, msg: dict) -> None:
        question = msg.get("infer", {}).get("question")
        if question is not None and question.answer is None:
            question.answer = self.answer(msg["name"], question)
