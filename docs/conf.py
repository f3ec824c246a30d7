"""Sphinx configuration."""

project = "numpyro_sing"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the shapes
autodoc_inherit_docstrings = False
html_theme = "furo"
html_title = project
html_show_copyright = False
