"""Print pip constraints that hold each dependency at the lowest version that the project allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["plot"], *extras["arviz"]):
    if (found := re.fullmatch(r"([\w.-]+)>=([\d.]+)", requirement)) is None:
        raise SystemExit(f"Write '{requirement}' in pyproject.toml as name>=version.")
    print(f"{found[1]}=={found[2]}")
