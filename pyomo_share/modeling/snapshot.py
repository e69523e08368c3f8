"""Undoes a transformation that fails half-way. A clone cannot be tried first: its rules use the original."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.core import Constraint, Param, Var

_ABSENT = object()


@contextmanager
def undone_on_failure(model: Any, *others: Any) -> Iterator[None]:
    """If the body raises, the components of the model and the other objects get their attributes back."""
    objects = [*_changeable(model), *others]
    names = {kind: _slot_names(kind) for kind in set(map(type, objects))}
    slots = [(item, name, _slot(item, name)) for item in objects for name in names[type(item)]]
    contents = _contents([*(getattr(item, "__dict__", None) for item in objects), *(s[2] for s in slots)])
    try:
        yield
    except BaseException:
        for container, content in contents:
            container.clear()
            (container.extend if isinstance(container, list) else container.update)(content)
        for item, name, value in slots:
            if value is not _ABSENT:
                object.__setattr__(item, name, value)
        raise


def _changeable(model: Any) -> Iterator[Any]:
    """Discretisation adds members to Vars, Params and Constraints, but leaves those that they have."""
    yield model
    for component in model.component_objects():
        yield component
        if component.ctype not in (Var, Param, Constraint) and component.is_indexed():
            yield from () if component.is_reference() else component._data.values()


def _slot_names(kind: type) -> list[str]:
    names = [name for base in kind.__mro__ for name in vars(base).get("__slots__", ())]
    return [name for name in names if not name.startswith("__")]


def _slot(item: Any, name: str) -> Any:
    try:
        return object.__getattribute__(item, name)  # not getattr: an IDAES block would build the attribute
    except AttributeError:
        return _ABSENT


def _contents(values: list[Any]) -> list[tuple[Any, Any]]:
    """Each plain container among the values or nested in them, with a copy of what it holds now."""
    found: dict[int, tuple[Any, Any]] = {}
    while values:
        value = values.pop()
        if type(value) in (dict, list, set) and id(value) not in found:
            found[id(value)] = value, value.copy()
            values += value.values() if isinstance(value, dict) else value
    return list(found.values())
