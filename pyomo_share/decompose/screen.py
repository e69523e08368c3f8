"""Refuses what the solver would otherwise drop or relax without a word."""

from collections.abc import Iterator
from typing import Any

from pyomo.core import Block, Constraint, Objective, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.dae import DerivativeVar, Integral

from pyomo_share.errors import ShareError, listing
from pyomo_share.modeling.resource import resources
from pyomo_share.modeling.subsystem import declarations

_UNDERSTOOD = {Block, Constraint, Objective, Suffix}
_GDP = "Apply TransformationFactory('gdp.bigm') or 'gdp.hull' to the model."
_REMEDIES = {
    "Disjunct": _GDP,
    "Disjunction": _GDP,
    "LogicalConstraint": "Apply TransformationFactory('core.logical_to_linear') to the model.",
    "Complementarity": (
        "Apply TransformationFactory('mpec.simple_nonlinear'), or 'mpec.simple_disjunction' and 'gdp.bigm'."
    ),
    "SOSConstraint": "Restate them with binary variables; for a Piecewise, choose pw_repn='INC' or 'CC'.",
}


def screen(model: Any) -> None:
    """Raise a ShareError unless the model is algebraic and complete."""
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
            raise ShareError(_refusal(ctype.__name__, found))
    if conditions := list(_conditions_for_nl(model)):
        raise ShareError(_refusal("Complementarity", conditions, "In place of mpec.nl: "))
    suffixes = model.component_objects(Suffix, active=True)
    if sets := [s for s in suffixes if s.local_name == "sosno" and s.export_enabled() and any(s.values())]:
        raise ShareError(_refusal("SOSConstraint", sets))


def _conditions_for_nl(model: Any) -> Iterator[Any]:
    """`mpec.nl` turns a condition into a Block, with a mark on one row that only the NL writer reads."""
    for container in model.component_objects(Constraint, active=True):
        rows = container.values() if container.is_reference() or not container.is_indexed() else ()
        yield from (row.parent_block() for row in rows if row.active and hasattr(row, "_complementarity"))


def _refusal(kind: str, found: list[Any], preface: str = "") -> str:
    if kind == "Arc":
        return (
            f"These Arcs were never expanded, so they link nothing: {listing(found)}. "
            "Apply TransformationFactory('network.expand_arcs') to the model."
        )
    remedy = _REMEDIES.get(kind, "Restate them as Constraints, or deactivate them.")
    return f"{kind} components are not supported: {listing(found)}. {preface}{remedy}"
