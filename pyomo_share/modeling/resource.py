"""A resource that dynamic sub-systems draw on."""

import math
from collections.abc import Callable
from typing import Any

from pyomo.core import Block, Expression, Reference, Var, value
from pyomo.core.base.block import ScalarBlock
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr.numvalue import is_fixed
from pyomo.dae import ContinuousSet

from pyomo_share.errors import ShareError
from pyomo_share.modeling.marks import describe_argument


class SharedResource(ScalarBlock):
    """A resource whose total draw may never exceed `capacity`.

    `share.discretize` builds its rows, as the shared Constraint `limit`, indexed by time.

    Args:
        capacity: A number, a mutable Param, or a function of time that returns either.
            A function is read at the midpoint of each interval. With the default of zero, all that is
            drawn must be supplied by a negative draw, or by the other owners of a site.
    """

    def __init__(
        self, *, capacity: float | Callable[[float], Any] | Any = 0.0, doc: str | None = None
    ) -> None:
        super().__init__(doc=doc)
        if not _is_function(capacity):
            _require_constant(capacity, "The capacity of a SharedResource")
        # In a list, because a Block adopts any component that is assigned to it.
        self._capacity: list[Any] = [capacity]
        self._draws: list[Any] = []
        self._durations: dict[float, float] = {}  # the time that each row stands for, once discretised

    def draw(self, amount: Any) -> None:
        """Add a Var or Expression, indexed by a sub-system's time alone, to the total draw.

        It counts as zero outside that sub-system's run. A negative draw supplies.
        """
        if isinstance(amount, IndexedComponent_slice):
            amount = Reference(amount)
        if self._durations:
            raise ShareError(f"{self.name} is already discretised. Add every draw before share.discretize.")
        if not isinstance(amount, Var | Expression) or not isinstance(amount.index_set(), ContinuousSet):
            raise ShareError(
                f"{self.name} cannot draw {describe_argument(amount)}. Pass a Var or Expression that is "
                "indexed by a sub-system's time alone, or a slice such as b.u[:, 'steam']."
            )
        if any(amount is known for known in self._draws):
            raise ShareError(f"{self.name} already draws {amount.name}. Add each draw once.")
        self._draws.append(amount)

    def _capacity_at(self, time: float) -> Any:
        (capacity,) = self._capacity
        if _is_function(capacity):
            capacity = capacity(time)
            _require_constant(capacity, f"The capacity of {self.name} at time {time:g}")
        return capacity


def resources(model: Any) -> list[SharedResource]:
    """The active resources of a model."""
    return [b for b in model.component_objects(Block, active=True) if isinstance(b, SharedResource)]


def _is_function(capacity: Any) -> bool:
    return callable(capacity) and not hasattr(capacity, "is_expression_type")


def _require_constant(capacity: Any, subject: str) -> None:
    try:
        number = value(capacity, exception=False)  # None for a Param that gets its value later
        usable = capacity is not None and is_fixed(capacity) and not math.isnan(number or 0.0)
    except (TypeError, ValueError, AttributeError):
        usable = False
    if not usable:
        raise ShareError(
            f"{subject} is {describe_argument(capacity)}. Give a number, a mutable Param or a function of "
            "time. For a supply that is itself a decision, add a sub-system with a negative draw."
        )
