"""Run the manual, the docstrings and the notebooks."""

import doctest
import importlib
import os
import pkgutil
import re
import sys
from pathlib import Path

import api_page
import jax
import jax.numpy as jnp
import jupyter_client
import nbclient
import nbformat
import pytest
from nbclient.util import run_sync

import graal_jax as gj

ROOT = Path(__file__).parent.parent
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
}
MODULES = [
    importlib.import_module(m.name) for m in pkgutil.walk_packages(gj.__path__, "graal_jax.")
]
EXAMPLES = {t.name: t for m in MODULES for t in doctest.DocTestFinder().find(m) if t.examples}
SMALLER = {"driving": ("= 64, 15, 30,", "= 3, 15, 30,")}  # unless GRAAL_FULL is set


def test_the_reference_is_current():
    assert api_page.PAGE.read_text() == api_page.text(), "run python tests/api_page.py"


def test_the_guide_is_short():
    guide = {*ROOT.glob("docs/*.md")} - {api_page.PAGE, ROOT / "docs" / "benchmarks.md"}
    assert sum(len(x.read_text().split()) for x in [ROOT / "README.md", *guide]) < 15_000


def test_the_citation_has_this_version():
    assert f"\nversion: {gj.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES)
def test_page(page, relaxed, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    if page not in ("README.md", "CONTRIBUTING.md", "index.md"):
        names |= {"jax": jax, "jnp": jnp, "gj": gj}
    for block in PAGES[page]:
        exec(block, names)


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_docstring(name, relaxed):
    EXAMPLES[name].globs = {"jax": jax, "jnp": jnp, "gj": gj}
    with jax.enable_x64(False):
        assert doctest.DocTestRunner().run(EXAMPLES[name]).failed == 0


@pytest.fixture(scope="module")
def kernel():
    """One for all notebooks, since starting it and importing take longer than some of them do."""
    manager = jupyter_client.AsyncKernelManager()
    yield manager
    if manager.has_kernel:
        run_sync(manager.shutdown_kernel)(now=True)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, monkeypatch, kernel):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    pictures = lambda: sum(
        "image/png" in out.get("data", {})
        for cell in notebook.cells
        for out in cell.get("outputs", [])
    )
    stored = pictures()
    if path.stem in SMALLER and not os.environ.get("GRAAL_FULL"):
        (cell,) = [x for x in notebook.cells if SMALLER[path.stem][0] in x.source]
        cell.source = cell.source.replace(*SMALLER[path.stem])
    afresh = 'import jax; jax.config.update("jax_enable_x64", False)\n%reset -f'
    notebook.cells.insert(0, nbformat.v4.new_code_cell(afresh))
    client = nbclient.NotebookClient(notebook, kernel, timeout=300)
    client.execute()
    client.kc.stop_channels()
    assert pictures() == stored > 0


def test_the_prox_in_the_guide_for_contributors():
    names = {"__name__": __name__}
    exec(PAGES["CONTRIBUTING.md"][0], names)
    assert names["hinge"](2.0)([3.0, 0.5, -1.0], 0.5).tolist() == [2, 0, -1]
