"""The settings of Sphinx. `make docs` builds the site from the Markdown pages in this folder."""

import sys
from pathlib import Path

from pyro_isb import __version__

sys.path.insert(0, str(Path(__file__).with_name("_tools")))

project, release = "pyro-isb", __version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "gallery",
    "reference",
]
exclude_patterns = ["_tools", "_static"]

myst_heading_anchors = 3
autodoc_typehints = "none"  # the docstrings give shapes, which say more
autodoc_preserve_defaults = True
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
copybutton_exclude = ".linenos, .gp, .go"

html_theme, html_title = "furo", "pyro-isb"
html_static_path, html_css_files = ["_static"], ["site.css"]
html_show_copyright = html_copy_source = False
html_show_search_summary = False  # which a browser cannot fetch from a folder
