"""Describes an owner's shared rows, so that the coordinator can match them with those of the others."""

import math
from bisect import bisect_left
from collections import defaultdict
from numbers import Integral, Real
from typing import Any, NamedTuple

from pyomo.core.expr import EqualityExpression
from pyomo.core.expr.numvalue import is_fixed, is_potentially_variable

from pyomo_share.decompose.decomposition import Decomposition
from pyomo_share.errors import ShareError, listing
from pyomo_share.modeling.marks import given_name
from pyomo_share.modeling.resource import SharedResource
from pyomo_share.modeling.subsystem import clock_of, declarations, lineage, time_position
from pyomo_share.owners.protocol import Row, printable
from pyomo_share.results.labels import Labeller, resource_of


class _Place(NamedTuple):
    """Where a row stands: `hour[3].steam['hp']` has the resource "hour.steam" and the index (3, "hp")."""

    resource: str
    parts: tuple[Any, ...]  # of the index
    clock: int | None


def describe_rows(model: Any, decomposition: Decomposition) -> list[Row]:
    """Constants in a row count as part of its limits."""
    components, label, rows = decomposition.shared_rows, Labeller(), []
    ends = sorted({time for declared in declarations(model) for time in declared.grid or ()})
    limits = zip(decomposition.lower.tolist(), decomposition.upper.tolist(), strict=True)
    for component, place, (lower, upper) in zip(components, _places(components), limits, strict=True):
        _, time, duration = resource_of(component, label)
        name, interval = component.name, None
        if given_name(component):
            name = place.resource + (f"[{','.join(map(str, place.parts))}]" if place.parts else "")
        if isinstance(component.parent_block(), SharedResource):
            after = bisect_left(ends, time)
            interval = float(ends[after - 1]), float(ends[after])
        row = Row(
            printable(name),
            printable(place.resource),
            tuple(map(_plain, place.parts)),
            _finite_or_none(lower),
            _finite_or_none(upper),
            _finite_or_none(duration),
            place.clock,
            interval,
        )
        rows.append(row)
    _require_distinct(rows, components)
    return rows


def has_ambiguous_sign(component: Any) -> bool:
    """Whether a row reads `a == b` with variables on both sides. Either could be the use."""
    if not isinstance(component.expr, EqualityExpression):
        return False
    left, right = component.expr.args
    return is_potentially_variable(left) and not is_fixed(right)


def _places(components: list[Any]) -> list[_Place]:
    places, named = list(map(_place, components)), defaultdict(list)
    for k, component in enumerate(components):
        if name := given_name(component):
            named[name].append(k)
    for name, chosen in named.items():
        renamed = _renamed(name, [components[k] for k in chosen], [places[k] for k in chosen])
        for k, place in zip(chosen, renamed, strict=True):
            places[k] = place
    return places


def _place(component: Any) -> _Place:
    names, index, clock = [], list[Any](), None
    for member in [*reversed(list(lineage(component.parent_block()))[:-1]), component]:
        container = member.parent_component()
        names.append(container.local_name)
        if (time := clock_of(container)) is not None and clock is None:
            clock = len(index) + (time_position(container, time) or 0)
        index += _own_index(member)
    if isinstance(component.parent_block(), SharedResource):
        names, clock = names[:-1], len(index) - 1
    return _Place(".".join(names), tuple(index), clock)


def _renamed(name: str, components: list[Any], places: list[_Place]) -> list[_Place]:
    """A name stands for what the user picked: `share(m.flow['hp', :], name="steam")` gives `steam[t]`."""
    width, clock = len(places[0].parts), places[0].clock
    if any((len(place.parts), place.clock) != (width, clock) for place in places):
        return [place._replace(resource=name) for place in places]
    is_whole = all(given_name(row) == name for row in components[0].parent_component().values())
    own = range(width - len(_own_index(components[0])), width) if is_whole else ()
    kept = [k for k in range(width) if k == clock or k in own or len({p.parts[k] for p in places}) > 1]
    clock = None if clock is None else kept.index(clock)
    return [_Place(name, tuple(place.parts[k] for k in kept), clock) for place in places]


def _own_index(member: Any) -> tuple[Any, ...]:
    if not member.parent_component().is_indexed():
        return ()
    return member.index() if isinstance(member.index(), tuple) else (member.index(),)


def _plain(part: Any) -> int | float | str:
    if isinstance(part, Integral):
        return int(part)
    return float(part) if isinstance(part, Real) and math.isfinite(part) else printable(str(part))


def _finite_or_none(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None


def _require_distinct(rows: list[Row], components: list[Any]) -> None:
    bearers = defaultdict(list)
    for row, component in zip(rows, components, strict=True):
        bearers[row.key].append(component)
    for (resource, _), same in bearers.items():
        if len(same) > 1:
            raise ShareError(
                f"The shared rows {listing(same)} all go by the name {resource}. Give each a name of its "
                "own, or add them up in one row."
            )
