"""Sphinx's settings for `./run docs`. Its source is the whole checkout, since the manual links to the studies."""

project = "neulvm_ppl"
root_doc = "docs/contents"
include_patterns = ["docs/*.md", "docs/*.rst", "inference/results/*.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = project
default_role = "py:obj"
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_default_options = {"exclude-members": "model_config"}
