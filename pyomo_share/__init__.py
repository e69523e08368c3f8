"""Coordinate Pyomo sub-systems that share scarce resources.

Importing this registers `SolverFactory('dual_share')` and `TransformationFactory('share.discretize')`.
The names in `__all__` are the public interface; the modules below this one are private.
"""

import pyomo.environ  # noqa: F401  (registers the dae transformations that ours applies)

from pyomo_share._version import VERSION as __version__
from pyomo_share.decompose.inspection import describe
from pyomo_share.decompose.suggestion import suggest
from pyomo_share.errors import ShareError, ShareWarning
from pyomo_share.modeling import discretize as _discretize  # noqa: F401
from pyomo_share.modeling.marks import share
from pyomo_share.modeling.resource import SharedResource
from pyomo_share.modeling.subsystem import subsystem
from pyomo_share.owners.coordinator import Coordinator
from pyomo_share.plugin import DualShare as _DualShare  # noqa: F401
from pyomo_share.results.plots import plot_comparison

__all__ = [
    "Coordinator",
    "ShareError",
    "ShareWarning",
    "SharedResource",
    "__version__",
    "describe",
    "plot_comparison",
    "share",
    "subsystem",
    "suggest",
]
