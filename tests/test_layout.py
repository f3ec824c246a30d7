"""Imports go one way, and a folder uses only what another lists."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "numpyro_sing"
ORDER = (
    "_warnings _jax chain data drifts distributions primitives _model _bound _particles _paths "
    "_hyper _correction _fit _forward analysis _result _validation _comparison _sing folds kernels "
    "metrics plots __init__"
).split()
FILES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))


def imports(file):
    """The module, as a tuple of names, and the names of each import."""
    for node in ast.walk(ast.parse((PACKAGE / file).read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((tuple(alias.name.split(".")), []) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = ("numpyro_sing", *file.parts)[: -node.level] if node.level else ()
            module = base + tuple(node.module.split(".") if node.module else ())
            names = [alias.name for alias in node.names]
            if module == ("numpyro_sing",):
                yield from (((*module, name), []) for name in names)
            else:
                yield module, names


def listed(folder):
    return {name for _, names in imports(Path(folder, "__init__.py")) for name in names}


@pytest.mark.parametrize("file", FILES, ids=str)
def test_a_file_imports_only_what_lower_folders_list(file):
    own = file.parts[0].removesuffix(".py")
    for (root, *inner), names in imports(file):
        if root != "numpyro_sing":
            private = [n for n in (*inner, *names) if n.startswith("_") and not n.endswith("__")]
            assert not private, f"{root} keeps {private} private"
        elif inner[0] != own:
            assert ORDER.index(inner[0]) < ORDER.index(own), f"{inner[0]} is above {own}"
            if (PACKAGE / inner[0]).is_dir():
                assert set(inner[1:2] or names) <= listed(inner[0])


@pytest.mark.parametrize("folder", sorted({file.parts[0] for file in FILES if file.parts[1:]}))
def test_the_files_of_a_folder_form_no_cycle(folder):
    waiting = {
        file.stem: {m[2] for m, _ in imports(file) if m[:2] == ("numpyro_sing", folder) and m[2:]}
        for file in FILES
        if file.parts[0] == folder
    }
    while ready := [name for name, needs in waiting.items() if not needs & waiting.keys()]:
        waiting = {name: needs for name, needs in waiting.items() if name not in ready}
    assert not waiting
