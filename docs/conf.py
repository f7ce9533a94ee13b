"""Configure Sphinx to build the manual, which needs no network: `make docs`."""

import sys
from pathlib import Path

DOCS = Path(__file__).resolve().parent
sys.path[:0] = [str(DOCS / "_extensions"), str(DOCS.parent)]

import gpuqrs  # noqa: E402  (this checkout's, even if another is installed)

project = "gpuqrs"
release = gpuqrs.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "command_reference", "repository_links"]

myst_enable_extensions = ["deflist"]
myst_heading_anchors = 3
smartquotes = False  # it would turn the two hyphens of a flag into a dash
highlight_language = "text"

autodoc_typehints = "none"  # the docstrings give the types in words; the aliases would expand to half a page
default_role = "literal"
numpydoc_show_class_members = False  # autodoc lists them
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"gpuqrs {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
