"""Refuses what the solver would otherwise drop or relax without a word."""

from typing import Any

from pyomo.core import Block, Constraint, Objective, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.dae import DerivativeVar, Integral
from pyomo.network import Arc

from pyomo_share.errors import ShareError, listing
from pyomo_share.modeling.resource import resources
from pyomo_share.modeling.subsystem import declarations

_UNDERSTOOD = {Block, Constraint, Objective, Suffix}


def screen(model: Any) -> None:
    """Raise a ShareError unless the model is continuous, algebraic and complete."""
    if not isinstance(model, BlockData) or not model.is_constructed():
        raise ShareError(
            f"solve() takes a ConcreteModel or one Block, not this {type(model).__name__}. "
            "For an AbstractModel, call create_instance() first."
        )
    waiting = [d.block for d in declarations(model) if d.needs_grid]
    waiting += [resource for resource in resources(model) if not resource._durations]
    if waiting:
        raise ShareError(
            f"Not discretised yet: {listing(waiting)}. "
            "Call TransformationFactory('share.discretize').apply_to(model, dt=...) before solving."
        )
    continuous = list(model.component_objects(DerivativeVar, active=True))
    continuous += [
        integral
        for integral in model.component_objects(Integral, active=True)
        if "scheme" not in integral.get_continuousset().get_discretization_info()
    ]
    if continuous:
        raise ShareError(
            f"Not discretised yet: {listing(continuous)}. Apply share.discretize, dae.collocation or "
            "dae.finite_difference to the whole model before solving."
        )
    for ctype in sorted(model.collect_ctypes(active=True) - _UNDERSTOOD, key=lambda c: c.__name__):
        if issubclass(ctype, ActiveComponent) and (
            found := list(model.component_data_objects(ctype, active=True))
        ):
            raise ShareError(_refusal(ctype, found))


def _refusal(ctype: type, found: list[Any]) -> str:
    if ctype is Arc:
        return (
            f"These Arcs were never expanded, so they link nothing: {listing(found)}. "
            "Apply TransformationFactory('network.expand_arcs') to the model."
        )
    return (
        f"{ctype.__name__} components are not supported: {listing(found)}. "
        "Restate them as continuous constraints, or deactivate them."
    )
