"""Sphinx's settings for the manual."""

from importlib.metadata import version as installed

project = "haloscope"
release = installed("haloscope")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_show_copyright = False
default_role = "literal"
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
# A class's fields are listed as its parameters are, and not as entries of their own.
napoleon_custom_sections = [("Attributes", "params_style")]
