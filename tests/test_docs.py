"""Run the manual, the docstrings and the notebooks."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import nbclient
import nbformat
import pytest

import graal_jax as gj

ROOT = Path(__file__).parent.parent
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
}
MODULES = [
    importlib.import_module(m.name) for m in pkgutil.walk_packages(gj.__path__, "graal_jax.")
]
EXAMPLES = {t.name: t for m in MODULES for t in doctest.DocTestFinder().find(m) if t.examples}


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES)
def test_page(page, relaxed):
    names = {} if page in ("README.md", "index.md") else {"jax": jax, "jnp": jnp, "gj": gj}
    for block in PAGES[page]:
        exec(block, names)


@pytest.mark.parametrize("name", EXAMPLES)
def test_docstring(name, relaxed):
    EXAMPLES[name].globs = {"jax": jax, "jnp": jnp, "gj": gj}
    with jax.enable_x64(False):
        assert doctest.DocTestRunner().run(EXAMPLES[name]).failed == 0


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    pictures = lambda: sum(
        "image/png" in out.get("data", {})
        for cell in notebook.cells
        for out in cell.get("outputs", [])
    )
    stored = pictures()
    nbclient.NotebookClient(notebook, timeout=300).execute()
    assert pictures() == stored > 0
