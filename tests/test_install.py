"""The README's first example, run from an installed copy outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def call(*command, cwd, **environment):
    done = subprocess.run(
        command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def pip(verb, *arguments, cwd):
    offline = ("--no-deps", "--no-index", "--no-build-isolation", "--disable-pip-version-check")
    call(sys.executable, "-m", "pip", verb, *offline, *arguments, cwd=cwd)


def sources(folder):
    files = (path for path in (folder / "numpyro_sing").rglob("*") if path.is_file())
    return {path.relative_to(folder): path.read_bytes() for path in files if path.suffix != ".pyc"}


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A folder with a copy of the source, and that copy installed from a wheel and from git."""
    folder = tmp_path_factory.mktemp("install")
    source = folder / "source"
    shutil.copytree(ROOT / "numpyro_sing", source / "numpyro_sing")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.org")
    for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy"]):
        call(*git, *arguments, cwd=source)
    pip("wheel", source, cwd=folder)
    pip("install", "--target", "wheel", *folder.glob("*.whl"), cwd=folder)
    pip("install", "--target", "git", f"git+{source.as_uri()}", cwd=folder)
    return folder


@pytest.mark.medium
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_install_holds_every_file_of_the_package(installed, route):
    assert sources(installed / route) == sources(installed / "source")


@pytest.mark.medium
def test_the_readme_example_runs_from_an_install(installed, tmp_path):
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    assert example, "README.md has no Python example"
    strict = (
        "import warnings, numpyro_sing\nwarnings.simplefilter('error', numpyro_sing.SINGWarning)"
    )
    script = f"{strict}\n{example[1]}\nprint(numpyro_sing.__file__)"
    output = call(sys.executable, "-c", script, cwd=tmp_path, PYTHONPATH=str(installed / "wheel"))
    assert Path(output.splitlines()[-1]).is_relative_to(installed / "wheel")
