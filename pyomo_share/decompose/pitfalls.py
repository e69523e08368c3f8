"""Warns of models that discretisation has left other than their author meant."""

import warnings
from collections.abc import Iterator
from typing import Any

from pyomo.core import Block, Constraint, Var
from pyomo.core.expr import identify_variables
from pyomo.dae import DerivativeVar, Integral

from pyomo_share.errors import ShareWarning, listing
from pyomo_share.modeling.marks import is_shared_whole
from pyomo_share.modeling.resource import resources
from pyomo_share.modeling.stale import stale_neighbours
from pyomo_share.modeling.subsystem import clock_of, trajectories


def warn_of_pitfalls(model: Any) -> None:
    """Warn once of each kind that the model has."""
    kinds = [
        (
            _partly_fixed,
            "These trajectories are fixed at only some of their time points, and free at the others: {}. "
            "If they are inputs, fix them after discretising.",
        ),
        (
            lambda model: model.component_objects(Integral, active=True),
            "Discretisation did not rebuild these Integrals, which still use only the first time points: {}. "
            "Apply it to the block that holds them, or use running_cost.",
        ),
        (
            _short_shared_rows,
            "These shared constraints have no row at some time points: {}. "
            "Discretise the whole model, or create them afterwards.",
        ),
        (
            stale_neighbours,
            "These rows were written before discretising, and still tie time points that are no longer "
            "neighbours: {}. Create a Constraint that uses t.prev or t.next after discretising.",
        ),
        (
            _stray_draws,
            "These draws belong to a deactivated block, but are still free to choose: {}. Fix them at zero.",
        ),
    ]
    for find, message in kinds:
        if found := list(find(model)):
            warnings.warn(message.format(listing(found)), ShareWarning, stacklevel=3)


def _partly_fixed(model: Any) -> Iterator[Any]:
    for variable in model.component_objects(Var, active=True):
        fixed = [] if variable.is_reference() else [m for m in variable._data.values() if m._fixed]
        clock = clock_of(variable) if fixed else None
        # A fixed first point is an initial condition, so only later ones count.
        if clock is None or all(member.index() == clock.first() for member in fixed):
            continue
        is_state = isinstance(variable, DerivativeVar) or bool(getattr(variable, "_derivative", None))
        if any(_is_odd(path, clock, is_state) for path in trajectories(variable, clock).values()):
            yield variable
    for blocks in model.component_objects(Block, active=True):
        if not blocks.is_reference() and (clock := clock_of(blocks)) is not None:
            for path in trajectories(blocks, clock).values():
                yield from _partly_fixed_in_blocks(path, clock)


def _partly_fixed_in_blocks(blocks: dict[float, Any], clock: Any) -> Iterator[Any]:
    """The same for variables on a block that is indexed by time, as IDAES keeps its states."""
    paths: dict[Any, dict[float, Any]] = {}
    for time, block in blocks.items():
        for member in block.component_data_objects(Var, descend_into=False):
            paths.setdefault((member.parent_component().local_name, member.index()), {})[time] = member
    return (path[max(path)] for path in paths.values() if _is_odd(path, clock, False))


def _is_odd(path: dict[float, Any], clock: Any, is_state: bool) -> bool:
    fixed = {time for time, member in path.items() if member.fixed}
    usual = {clock.first(), clock.last()} if is_state else {clock.first()}
    return bool(fixed - usual) and bool(path.keys() - fixed - {clock.first()})


def _short_shared_rows(model: Any) -> Iterator[Any]:
    for rows in model.component_objects(Constraint, active=True):
        if is_shared_whole(rows) and (clock := clock_of(rows)) is not None:
            times = {time for path in trajectories(rows, clock).values() for time in path}
            # Skipping a point or two is deliberate. Rows at the element ends alone are the trap.
            if len(times) < len(clock) - 2 and times <= set(clock.get_finite_elements()):
                yield rows


def _stray_draws(model: Any) -> Iterator[Any]:
    for resource in resources(model):
        for amount in resource._draws:
            member = next(iter(amount.values()))
            if not member.parent_block().active and list(identify_variables(member, include_fixed=False)):
                yield amount
