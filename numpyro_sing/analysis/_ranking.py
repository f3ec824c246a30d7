"""Scores by name, in their order."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TypeVar

_Score = TypeVar("_Score")


class Ranking(Mapping[str, _Score]):
    def __init__(self, scores: dict[str, _Score]) -> None:
        self._scores = scores

    def __getitem__(self, name: str) -> _Score:
        return self._scores[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._scores)

    def __len__(self) -> int:
        return len(self._scores)
