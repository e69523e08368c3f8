"""Sphinx settings. Build with: sphinx-build -W doc doc/_build"""

import pyomo_share
from pyomo_share.settings import SETTINGS
from pyomo_share.solving.methods import METHODS

project, release = "pyomo_share", pyomo_share.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath", "substitution"]
myst_heading_anchors = 2
autodoc_member_order, autodoc_typehints = "bysource", "none"
add_module_names = html_show_copyright = False
html_theme_options = {"page_width": "1100px"}

_rows = [f"| `{s.name}` | `{s.default!r}` | {s.metadata['doc']} |" for s in SETTINGS]
myst_substitutions = {
    "settings": "\n".join(["| setting | default | meaning |", "|---|---|---|", *_rows]),
    "round_limits": ", ".join(f"{m.round_limit:,} for `{m.name}`" for m in METHODS.values()),
}
