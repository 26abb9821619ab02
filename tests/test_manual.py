"""Every Python snippet of the README and the manual runs, and so do the notebooks."""

import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if SNIPPET.search(page.read_text("utf-8"))
]


def run(snippets, name):
    names = {}
    for snippet in snippets:
        exec(compile(snippet, name, "exec"), names)
    assert "jtsou" in names


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_dtype_promotion("standard"):  # as readers have it, and optax needs
        run(SNIPPET.findall(page.read_text("utf-8")), page.name)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["calibration", "pricing"])
def test_notebook_in_this_process(name, monkeypatch):
    """Here it shares what the other tests have compiled."""
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(plt.gcf().canvas.draw()))
    cells = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4).cells
    code = [cell.source for cell in cells if cell.cell_type == "code"]
    run([source.replace("%matplotlib inline", "") for source in code], name)
    assert shown


@pytest.mark.slow
def test_the_tour_in_a_kernel(tmp_path):
    notebook = nbformat.read(ROOT / "notebooks" / "tour.ipynb", 4)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
