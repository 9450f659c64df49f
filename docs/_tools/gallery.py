"""A Sphinx extension that turns each tutorial into a page, with its figures and a notebook.

The tutorials take too long to run in every build, so the pages show the figures in
``docs/figures``, which `make figures` draws.
"""

import re
from pathlib import Path

import jupytext
import nbformat

DOCS = Path(__file__).parents[1]
TUTORIALS = DOCS.parent / "tutorials"


def notebook_of(script):
    """Return a tutorial as a notebook that needs no other file."""
    notebook = jupytext.read(script)
    helpers = (TUTORIALS / "common.py").read_text(encoding="utf-8")
    for cell in notebook.cells:
        cell.source = re.sub(r"^from common import .*\n", "", cell.source, flags=re.MULTILINE)
    notebook.cells.insert(1, nbformat.v4.new_code_cell(helpers.strip()))
    return notebook


def page_of(script):
    """Return a tutorial as Markdown, with each figure after the code that saves it."""
    title, *cells = jupytext.read(script).cells
    parts = [title.source, f"Download it as a {{download}}`notebook <{script.stem}.ipynb>`."]
    for cell in cells:
        if cell.cell_type == "markdown":
            parts.append(cell.source)
            continue
        parts.append(f"```python\n{cell.source.strip()}\n```")
        for name, suffix in re.findall(r'save\((?:OUTPUT / )?"(\w+)(\.gif)?"', cell.source):
            parts.append(f"![{name.replace('_', ' ')}](../figures/{name}{suffix or '.png'})")
    return "\n\n".join(parts) + "\n"


def write_pages(app):
    (folder := DOCS / "gallery").mkdir(exist_ok=True)
    for script in TUTORIALS.glob("[0-9]*.py"):
        (folder / f"{script.stem}.md").write_text(page_of(script), encoding="utf-8")
        nbformat.write(notebook_of(script), folder / f"{script.stem}.ipynb")


def link_to_pages(app, name, source):
    """Where the repository links to a tutorial's script, the site links to its page."""
    source[0] = re.sub(r"\]\(\.\./tutorials/(\d\w+)\.py\)", r"](gallery/\1.md)", source[0])
    if name == "tutorials":
        source[0] += "\n```{toctree}\n:hidden:\n:glob:\n\ngallery/*\n```\n"


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("source-read", link_to_pages)
