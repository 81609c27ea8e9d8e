"""Sphinx's settings for the manual."""

project = "torchmis"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = "torchmis"
html_show_copyright = False
default_role = "literal"
myst_heading_anchors = 3
napoleon_use_ivar = True
autodoc_inherit_docstrings = False
autodoc_typehints = "none"
