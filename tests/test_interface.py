"""Programs written against a release keep working."""

import json
from pathlib import Path

import pytest

from tests.fixtures.make_signatures import interface

RELEASED = json.loads((Path(__file__).parent / "fixtures" / "signatures.json").read_text())
NOW = interface()


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_takes_its_released_arguments(name):
    assert name in NOW
    before, now = RELEASED[name] or [], NOW[name] or []
    required = {own for own, _, default in before if default is None}  # these may gain a default
    now = [[own, kind, None if own in required else default] for own, kind, default in now]
    positional = [parameter for parameter in before if parameter[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional
    assert [parameter for parameter in before if parameter not in now] == []
    if RELEASED[name] is not None:
        added = (parameter for parameter in now if parameter not in before)
        assert all(default is not None or kind.startswith("VAR") for _, kind, default in added)
