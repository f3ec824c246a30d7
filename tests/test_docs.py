"""The manual's Python blocks, run page by page at JAX's default precision."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
DOCS = Path(__file__).parents[1] / "docs"
PAGES = [page for page in sorted(DOCS.rglob("*.md")) if BLOCK.search(page.read_text("utf-8"))]


@pytest.mark.slow
@pytest.mark.float32
@pytest.mark.filterwarnings("error::numpyro_sing.SINGWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_blocks_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        above = "\n" * text.count("\n", 0, block.start(1))  # tracebacks then name the page's line
        exec(compile(above + block[1], str(page), "exec"), namespace)
    plt.close("all")
