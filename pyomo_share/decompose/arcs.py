"""The Arcs behind the rows of a flowsheet."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from pyomo.network import Arc

from pyomo_share.arrays import Index

EQUALITY = "_equality"  # network.expand_arcs names each row after its Port member, with this


def arc_of(rows: Sequence[Any]) -> list[Any]:
    """For each row the Arc that it was expanded from, or None."""
    arcs = rows[0].model().component_data_objects(Arc) if rows else ()
    by_block = {id(arc.expanded_block): arc for arc in arcs}
    return [by_block.get(id(row.parent_block())) for row in rows] if by_block else [None] * len(rows)


def port_variables(arcs: Iterable[Any], variables: Sequence[Any]) -> list[Index]:
    """For each end of each Arc, the positions among `variables` of those in its Port."""
    ports = {id(port): port for arc in arcs if arc is not None for port in arc.ports}
    position = {id(variable): k for k, variable in enumerate(variables)} if ports else {}
    members = (port.iter_vars(expr_vars=True) for port in ports.values())
    return [np.array([position[id(v)] for v in port if id(v) in position], np.intp) for port in members]
