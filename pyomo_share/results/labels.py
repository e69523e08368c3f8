"""The model's own names and times for what the solver knows by number."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from pyomo.core import Var
from pyomo.network import Port

from pyomo_share.modeling.grid import element_nodes, quadrature_weights
from pyomo_share.modeling.resource import SharedResource
from pyomo_share.modeling.subsystem import clock_of, time_position, trajectories


class Label(NamedTuple):
    """A member of a trajectory. Without a time, `series` is the member's own name and `time` is NaN."""

    series: str
    time: float


class RowLabel(NamedTuple):
    """What the tables say of a shared row, besides its name and its numbers."""

    resource: str
    time: float = math.nan
    duration: float = math.nan  # the length of time that it stands for
    offset: float = 0.0  # its constant terms
    unit: str = ""
    price_unit: str = ""


class Captions(NamedTuple):
    """What the plots know of a model, beyond the tables."""

    other_names: Mapping[str, list[str]] = {}  # for each series
    held: frozenset[str] = frozenset()  # the series of the controls
    derivatives: frozenset[str] = frozenset()
    time_unit: str = ""


class Labeller:
    """Finds the time in a member's index, or in that of a block above it."""

    def __init__(self) -> None:
        self._containers: dict[int, tuple[Label, int | None]] = {}

    def __call__(self, member: Any) -> Label:
        container = member.parent_component()
        if id(container) not in self._containers:
            self._containers[id(container)] = self._describe(container)
        (series, time), position = self._containers[id(container)]
        if not container.is_indexed():
            return Label(series, time)
        index = list(member.index()) if isinstance(member.index(), tuple) else [member.index()]
        if position is not None and math.isnan(time):
            time, index[position] = index[position], ":"
        return Label(series if index == [":"] else f"{series}[{','.join(map(str, index))}]", time)

    def _describe(self, container: Any) -> tuple[Label, int | None]:
        block, name = container.parent_block(), container.local_name
        above = Label("", math.nan) if block is None or block.parent_block() is None else self(block)
        clock = clock_of(container)
        position = None if clock is None else time_position(container, clock)
        return Label(f"{above.series}.{name}".removeprefix("."), above.time), position


def resource_of(row: Any, label: Labeller) -> tuple[str, float, float]:
    """The resource that a shared row belongs to, its time, and the length of time that it stands for."""
    block = row.parent_block()
    if isinstance(block, SharedResource) and row.index() in block._durations:
        return block.name, row.index(), block._durations[row.index()]
    series, time = label(row)
    clock = clock_of(row.parent_component())
    if math.isnan(time):
        return row.parent_component().name, time, math.nan
    return series, time, math.nan if clock is None else _weight(clock, time)


def _weight(clock: Any, time: float) -> float:
    """The quadrature weight of a time point under the user's own discretisation."""
    scheme, position = clock.get_discretization_info().get("scheme"), clock.ord(time) - 1
    if (nodes := element_nodes(clock)) is not None and position:
        element, node = divmod(position - 1, len(nodes))
        left, right = clock.get_finite_elements()[element : element + 2]
        return (right - left) * quadrature_weights(nodes)[node]
    if scheme == "FORWARD Difference" and time != clock.last():
        return clock.next(time) - time
    return math.nan


def other_names(model: Any, series_of: Mapping[int, str]) -> dict[str, list[str]]:
    """The names that References and Ports give to each trajectory. `series_of` goes by a variable's id."""
    views = [(v.name, v) for v in model.component_objects(Var) if v.is_reference() and v.local_name[0] != "_"]
    for port in model.component_data_objects(Port):
        views += [
            (f"{port.name}.{key}", v) for key, v in port.vars.items() if getattr(v, "ctype", None) is Var
        ]
    names: dict[str, list[str]] = {}
    for name, view in views:
        if (clock := clock_of(view)) is not None:
            for index, path in trajectories(view, clock).items():
                alias = f"{name}[{','.join(map(str, index))}]" if index else name
                for series in {series_of[id(v)] for v in path.values() if id(v) in series_of}:
                    names.setdefault(series, []).append(alias)
    return names
