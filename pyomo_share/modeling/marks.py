"""Marks on the constraints that sub-systems share."""

from collections.abc import Iterator, Set
from typing import Any

from pyomo.core import Constraint
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.network import Arc

from pyomo_share.errors import ShareError

# Marks are plain attributes of the container: clone() copies them, later members
# fall under them, and no writer sees them.
_ALL = "_pyomo_share_all"
_SOME = "_pyomo_share_members"
_NAMES = "_pyomo_share_names"  # by index, and under _ALL for the whole container


def share(*constraints: Any, name: str | None = None) -> None:
    """Mark constraints as shared between sub-systems.

    Each argument is a scalar or indexed Constraint, one member or a slice of one, or an expanded Arc.
    The body must be a sum of terms that each belong to one sub-system. The mark covers members that
    are added later and survives `clone()`. Other solvers ignore it.

    Rows of separate owners are added up if they have the same name and index. `name` replaces the
    constraint's own name for that purpose.
    """
    if not constraints:
        raise ShareError("share() was given nothing. Pass the constraints to share: ps.share(m.steam).")
    if name is not None and not (isinstance(name, str) and name.strip()):
        raise ShareError(f"The name of a shared row must be text, such as 'steam', not {name!r}.")
    # Resolve everything first, so that a bad argument marks nothing.
    for row in [row for argument in constraints for row in _rows(argument)]:
        container = row.parent_component()
        if row is container:
            setattr(container, _ALL, True)
        else:
            setattr(container, _SOME, {*getattr(container, _SOME, ()), row.index()})
        if name is not None:
            key = _ALL if row is container else row.index()
            vars(container).setdefault(_NAMES, {})[key] = name


def given_name(row: Any) -> str | None:
    """The name that `share` gave to this row, or else to its whole constraint. It has no index."""
    names = getattr(row.parent_component(), _NAMES, {})
    return names.get(row.index(), names.get(_ALL))


def is_shared_whole(container: Any) -> bool:
    return getattr(container, _ALL, False)


def shared_indices(container: Any) -> Set[Any]:
    """The indices of the members of a Constraint that are marked as shared."""
    if is_shared_whole(container):
        return set(container.keys())
    return getattr(container, _SOME, frozenset())


def _rows(argument: Any) -> Iterator[Any]:
    if isinstance(argument, IndexedComponent_slice | list | tuple):
        for member in argument:
            yield from _rows(member)
        return
    ctype = getattr(argument, "ctype", None)
    if ctype is Constraint:
        yield from argument.values() if argument.is_reference() else [argument]
    elif ctype is Arc:
        for arc in argument.values() if argument.is_indexed() else [argument]:
            if arc.expanded_block is None:
                raise ShareError(
                    f"Arc {arc.name} has not been expanded, so it has no rows to share. Apply "
                    "TransformationFactory('network.expand_arcs') to the model first."
                )
            yield from arc.expanded_block.component_objects(Constraint)
    else:
        raise ShareError(
            f"share() takes Constraints and Arcs, but {describe_argument(argument)} is neither. "
            "Add the row to the model as a Constraint and share that."
        )


def describe_argument(argument: Any) -> str:
    """A user's argument, as an error message should name it."""
    name = argument.name if hasattr(argument, "ctype") else str(argument)[:80]
    return f"{name} ({type(argument).__name__})"
