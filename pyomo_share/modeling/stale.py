"""Finds rows that were written for the first few time points, and that discretisation left as they were."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import Any

from pyomo.core import Constraint, Expression, Objective
from pyomo.core.expr import identify_variables
from pyomo.dae import Integral

from pyomo_share.modeling.subsystem import clock_of, declarations, lineage, time_position

_SAMPLED = 2  # of the oldest members of a Constraint
_ROUNDING = 1e-3
_OF_THE_SCHEME = ("_disc_eq", "_cont_eq")


def stale_neighbours(model: Any) -> Iterator[Any]:
    """Rows that were written with `t.prev` or `t.next`, and so reach further than those added later.

    A Constraint keeps its members in the order in which they were made, so the first are the old ones.
    """
    ours = {id(d.built) for d in declarations(model)}
    for rows in model.component_objects((Constraint, Expression), active=True):
        if rows.is_reference() or id(rows.parent_block()) in ours or rows.local_name.endswith(_OF_THE_SCHEME):
            continue
        if len(rows) <= _SAMPLED or (clock := clock_of(rows)) is None:
            continue
        newest = next(reversed(rows._data.values()))
        if len(reach := _times(newest, clock)) < 2 or _steps(reach, clock) >= len(reach):
            continue
        for row in islice(rows._data.values(), _SAMPLED):
            times = _times(row, clock)
            if (
                len(times) == len(reach) <= _steps(times, clock)
                and times[-1] - times[0] > (1 + _ROUNDING) * (reach[-1] - reach[0])  # no fixed delay
                and _looks_back(row, clock) == _looks_back(newest, clock)  # no wrap around, as by `t.prevw`
                and not _is_between_held(row, times, model)
            ):
                yield row


def stale_sums(model: Any, clocks: list[Any], controls: set[int]) -> Iterator[Any]:
    """Before discretisation, the rows and objectives that read a trajectory at all points of a clock.

    Between just two points, only a control is suspect, and no equality: that would make a run periodic.
    """
    if not clocks or any(True for _ in model.component_objects(Integral)):  # pyomo.dae rebuilds those
        return
    points = {id(clock): len(clock) for clock in clocks}
    for component in model.component_objects((Constraint, Objective), active=True):
        if component.is_reference() or _place(next(iter(component.values()), model))[0] is not None:
            continue
        for row in component.values():
            times = defaultdict(set)
            for variable in identify_variables(row.expr):
                clock, time, holder = _place(variable)
                if points.get(id(clock), 0) > 2 or (id(variable) in controls and not _is_equality(row)):
                    times[id(clock), id(holder)].add(time)
            if any(len(read) == points.get(clock) for (clock, _), read in times.items()):
                yield row


def _is_equality(row: Any) -> bool:
    return row.ctype is Constraint and row.equality


def _place(member: Any) -> tuple[Any, float, Any]:
    """A member's clock and time, and the component that they index: its own, or a block above it."""
    for holder in (member, *lineage(member.parent_block())):
        if (clock := clock_of(container := holder.parent_component())) is not None:
            index: Any = holder.index()
            position = time_position(container, clock) or 0
            return (
                clock,
                index[position] if isinstance(index, tuple) else index,
                container,
            )
    return None, math.nan, None


def _times(row: Any, clock: Any) -> list[float]:
    """Those of a row's variables, in order."""
    return sorted({time for own, time, _ in map(_place, identify_variables(row.expr)) if own is clock})


def _steps(times: list[float], clock: Any) -> int:
    return clock.ord(times[-1]) - clock.ord(times[0])


def _looks_back(row: Any, clock: Any) -> bool:
    return _times(row, clock)[0] < _place(row)[1]


def _is_between_held(row: Any, times: list[float], model: Any) -> bool:
    """Held controls differ only from one interval to the next, so a row between those is as it was meant."""
    variables = [v for v in identify_variables(row.expr) if not v.fixed]
    for declaration in declarations(model):
        if declaration.holds_controls and set(times) <= set(grid := declaration.grid):
            controls = {id(v) for path in declaration.control_trajectories() for v in path.values()}
            timed = [v for v in variables if _place(v)[0] is declaration.time]
            if controls.issuperset(map(id, timed)) and timed:
                return grid.index(times[-1]) - grid.index(times[0]) < len(times)
    return False
