"""What the site itself brings to the pool."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

from pyomo_share.errors import ShareError

if TYPE_CHECKING:
    from pyomo_share.owners.protocol import Row


def read_limits(limits: Any) -> dict[str, Any]:
    if not isinstance(limits, Mapping) or not all(isinstance(name, str) for name in limits):
        raise ShareError(f"limits must be a dict by name, such as {{'steam': 10}}, not {limits!r}.")
    for name, limit in limits.items():
        if not (callable(limit) or _is_number(limit)):
            raise ShareError(
                f"The limit of {name} must be a finite number, or a function of the index or time, "
                f"not {limit!r}."
            )
    return dict(limits)


def names_for(row: "Row") -> tuple[str, ...]:
    """What a row may be called in `limits`, the most exact first: itself, its constraint, its resource."""
    return row.name, row.name.rpartition("[")[0] if row.name.endswith("]") else row.name, row.resource


def site_limit(limits: Mapping[str, Any], row: "Row") -> float | None:
    """None if the site does not name the row. A function is read as a SharedResource reads its capacity."""
    if (name := next((name for name in names_for(row) if name in limits), None)) is None:
        return None
    if not callable(limit := limits[name]):
        return float(limit)
    arguments = list(row.index)
    if row.interval and row.clock is not None:
        arguments[row.clock] = sum(row.interval) / 2
    call = f"limits[{name!r}]({', '.join(map(repr, arguments))})"
    try:
        amount = limit(*arguments)
    except Exception as error:
        raise ShareError(f"{call} failed: {error!r}. It must return the limit of {row.name}.") from error
    if not _is_number(amount):
        raise ShareError(f"{call} gave {amount!r}. It must return a finite number, the limit of {row.name}.")
    return float(amount)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
