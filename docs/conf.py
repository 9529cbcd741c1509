"""Sphinx's settings."""

import pm_mvhmm

project = "pm_mvhmm"
release = pm_mvhmm.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_show_copyright = False

autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
napoleon_use_rtype = False
