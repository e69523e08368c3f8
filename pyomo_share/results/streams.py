"""The stream table of a flowsheet that is cut at Arcs."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from pyomo.core import value
from pyomo.core.expr import replace_expressions

from pyomo_share.decompose.arcs import EQUALITY, arc_of
from pyomo_share.decompose.walk import may_vary


class StreamRow(NamedTuple):
    """A shared row that makes one member of two Ports equal."""

    number: int  # among the shared rows
    stream: str
    variable: str
    source: Any
    destination: Any
    factor: float  # the row is this times `source - destination`; IDAES scales its rows in place


def stream_rows(shared_rows: Sequence[Any]) -> Iterator[StreamRow]:
    """Those of the shared rows that belong to an Arc."""
    for number, (row, arc) in enumerate(zip(shared_rows, arc_of(shared_rows), strict=True)):
        name = row.parent_component().local_name
        if arc is not None and name.endswith(EQUALITY):
            members = [port.vars[name.removesuffix(EQUALITY)] for port in arc.ports]
            source, destination = members if row.index() is None else (m[row.index()] for m in members)
            step = (1.0, 0.0) if may_vary(source) else (0.0, -1.0)
            before, after = (
                value_at(row.body, {id(source): a, id(destination): b}) for a, b in ((0.0, 0.0), step)
            )
            variable = name.removesuffix(EQUALITY) + row.local_name.removeprefix(name)
            yield StreamRow(number, arc.name, variable, source, destination, after - before)


def value_at(expression: Any, values: Mapping[int, float]) -> float:
    """The value of an expression, with those of its variables given by id."""
    try:
        return float(value(replace_expressions(expression, values), exception=False))
    except (ArithmeticError, TypeError, ValueError):  # at the last iterate of a failed solve
        return math.nan
