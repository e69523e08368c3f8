"""The table of methods."""

from pyomo_share.coordinator.method import Method
from pyomo_share.errors import ShareError
from pyomo_share.methods.admm.method import ADMM
from pyomo_share.methods.aladin.method import ALADIN
from pyomo_share.methods.column_generation.method import COLUMN_GENERATION
from pyomo_share.methods.interior_point.method import INTERIOR_POINT
from pyomo_share.methods.subgradient import SUBGRADIENT
from pyomo_share.settings import Settings
from pyomo_share.solving.monolithic import MONOLITHIC

METHODS = {
    method.name: method
    for method in (SUBGRADIENT, ADMM, ALADIN, INTERIOR_POINT, COLUMN_GENERATION, MONOLITHIC)
}


def method_for(settings: Settings) -> Method:
    """The method that the settings name, if it can work with the rest of them."""
    if settings.method == "auto":
        return ADMM  # which asks the least of the settings; the real choice waits for the model
    if (method := METHODS.get(settings.method)) is None:
        choices = ", ".join(map(repr, [*METHODS, "auto"]))
        raise ShareError(f"The setting method must be one of {choices}, not {settings.method!r}.")
    if settings.block_solver is not None and method.needs_derivatives:
        raise ShareError(
            f"method={method.name!r} needs derivatives that a block_solver does not give. "
            "Use 'admm', 'subgradient' or 'monolithic' with it."
        )
    return method
