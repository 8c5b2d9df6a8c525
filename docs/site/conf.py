"""Sphinx's settings for the manual, which `scripts/docs FOLDER` builds."""

import runpy
import sys
from pathlib import Path

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE))

project = "petsc-bras"
release = runpy.run_path(str(HERE.parents[1] / "petsc_bras/version.py"))["VERSION"]
author = "The petsc-bras developers"

extensions = [
    "myst_parser",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",  # puts MathJax into the site, so that formulas need no network
    "sphinx_copybutton",
    "pages",
]
source_suffix = {".md": "markdown"}
default_role = "code"
toc_object_entries_show_parents = "hide"
maximum_signature_line_length = 90

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
smartquotes = False  # it would turn the two dashes of a flag into one

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False
