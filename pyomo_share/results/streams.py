"""The stream table of a flowsheet that is cut at Arcs."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from pyomo.core import value
from pyomo.core.expr import replace_expressions
from pyomo.network import Arc

from pyomo_share.decompose.walk import may_vary

_SUFFIX = "_equality"  # network.expand_arcs names each row after its Port member, with this


class StreamRow(NamedTuple):
    """A shared row that makes one member of two Ports equal."""

    number: int  # among the shared rows
    stream: str
    variable: str
    source: Any
    destination: Any

    def payment(self, price: float) -> float:
        """What the destination pays the source for one more unit, given the price of the row."""
        return (-price if may_vary(self.source) else price) + 0.0  # Pyomo puts a constant side on the right


def stream_rows(shared_rows: Sequence[Any]) -> Iterator[StreamRow]:
    """Those of the shared rows that belong to an Arc."""
    arcs = shared_rows[0].model().component_data_objects(Arc) if shared_rows else ()
    arc_of = {id(arc.expanded_block): arc for arc in arcs}
    for number, row in enumerate(shared_rows) if arc_of else ():
        name = row.parent_component().local_name
        if (arc := arc_of.get(id(row.parent_block()))) is not None and name.endswith(_SUFFIX):
            variable = name.removesuffix(_SUFFIX) + row.local_name.removeprefix(name)
            yield StreamRow(number, arc.name, variable, *row.expr.args)


def value_at(expression: Any, values: Mapping[int, float]) -> float:
    """The value of an expression, with those of its variables given by id."""
    try:
        return float(value(replace_expressions(expression, values), exception=False))
    except (ArithmeticError, TypeError, ValueError):  # at the last iterate of a failed solve
        return math.nan
