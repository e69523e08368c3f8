"""Sphinx settings. Build with: sphinx-build -W doc doc/_build"""

import pyomo_share

project, release = "pyomo_share", pyomo_share.__version__
extensions = ["myst_parser"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
html_show_copyright = False
html_theme_options = {"page_width": "1100px"}
