"""Finds a model's rows and variables, wherever it keeps them, and makes sure that none is lost."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np
from pyomo.core import Constraint, Objective, Var

from pyomo_share.arrays import Index
from pyomo_share.errors import ShareError, listing
from pyomo_share.modeling.marks import shared_indices


def active_rows(model: Any) -> Iterator[tuple[Any, bool]]:
    """Each active row once, and whether it is shared. Those that only a Reference brings in come last."""
    containers, references = _containers(model.component_objects(Constraint, active=True))
    for container in containers.values():
        if shared := shared_indices(container):
            yield from ((row, index in shared) for index, row in container.items() if row._active)
        else:
            yield from [(row, False) for row in _members(container) if row._active]
    marks: dict[int, Any] = {}
    for row in _borrowed(references, containers):
        if id(home := row.parent_component()) not in marks:
            marks[id(home)] = shared_indices(home)
        if row.active:
            yield row, row.index() in marks[id(home)]


def declared_variables(model: Any, with_references: bool) -> list[Any]:
    """Each Var of the whole model once, in the order of declaration."""
    containers, references = _containers(model.model().component_objects(Var))
    own = list(chain.from_iterable(map(_members, containers.values())))
    return own + _borrowed(references, containers) if with_references else own


def _members(container: Any) -> Iterable[Any]:
    """As `container.values()`, without a call for each member."""
    if type(container._data) is dict:
        return map(container._data.__getitem__, container.keys())
    return container.values()


def _containers(components: Iterable[Any]) -> tuple[dict[int, Any], list[Any]]:
    """Those that own their members, by id, and the References. A Reference to a Block repeats both."""
    distinct = {id(component): component for component in components}
    references = [component for component in distinct.values() if component.is_reference()]
    return {key: c for key, c in distinct.items() if not c.is_reference()}, references


def _borrowed(references: list[Any], containers: dict[int, Any]) -> list[Any]:
    members = (member for reference in references for member in reference.values())
    return list({id(m): m for m in members if id(m.parent_component()) not in containers}.values())


def ids(items: list[Any]) -> Index:
    return np.fromiter(map(id, items), np.intp, len(items))


def require_all_read(model: Any, read: Iterable[Any]) -> None:
    """Compare the rows and objectives that we solve with those that Pyomo hands to any other solver."""
    ours = list(read)
    theirs = list(model.component_data_objects((Constraint, Objective), active=True))
    if np.array_equal(np.sort(ids(ours)), np.sort(ids(theirs))):
        return
    surplus = Counter(map(id, ours))
    surplus.subtract(map(id, theirs))
    misread = {id(component): component for component in ours + theirs if surplus[id(component)]}
    raise ShareError(
        f"dual_share cannot read these rows or objectives as they are held: {listing(misread.values())}. "
        "Restate them as plain Constraints and Objectives, and please report this."
    )
