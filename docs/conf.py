"""Sphinx's settings for `make docs`. The source folder is the repository, so links work in both."""

import re
import shutil
from pathlib import Path

project = "dpme"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "results/reference/**.md"]
exclude_patterns = [".*", "build", "mlruns"]

html_theme = "furo"
html_title = "dpme"
html_show_copyright = html_show_sphinx = html_copy_source = False
html_static_path = html_css_files = ["site.css"]
smartquotes = False  # An apostrophe is often a transpose.
highlight_language = "none"
myst_heading_anchors = 4

default_role = "code"
autodoc_default_options = {"members": True, "no-value": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True

CONTENTS = {
    "Using dpme": "tutorial modelling risk pyomo data results errors formats reference",
    "How it works": "methods performance baselines reproduction",
    "Studies": "studies extending clusters",
    "The project": "architecture contributing",
}


def add_contents(app, name, source):
    """The README is the front page, but has no place for Sphinx's markup."""
    if name == root_doc:
        for caption, pages in CONTENTS.items():
            listing = "".join(f"docs/{page}\n" for page in pages.split())
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{listing}```\n"
    elif name.startswith("results/"):
        source[0] = f"---\norphan: true\n---\n{source[0]}"


def link_pages(app, kind, name, item, options, lines):
    """A docstring names a page as docs/methods.md, which reads well in `help` too."""
    lines[:] = [re.sub(r"\bdocs/(\w+)\.md", r":doc:`/docs/\1`", line) for line in lines]


def hide_private(app, kind, name, item, options, signature, returns):
    """Results are not built by users, and arguments with an underscore are not theirs."""
    if name.endswith(("Result", "Evaluation", "Assessment", "Envelope", "Run", "Method")):
        return "", None
    return signature and re.sub(r"(, \*)?, _\w+=None", "", signature), returns


def add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-docstring", link_pages)
    app.connect("autodoc-process-signature", hide_private)
    app.connect("build-finished", add_index)
