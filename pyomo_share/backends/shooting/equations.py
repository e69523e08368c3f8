"""Sorts the rows of a dynamic sub-system into the equations of each time point, and constraints."""

from collections import Counter
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from pyomo_share.arrays import Index
from pyomo_share.decompose.parts import STATIC, Structure, Timeline, Unsuitable
from pyomo_share.decompose.symbolic import batches
from pyomo_share.decompose.tape import Tape

_ADVICE = " Or use backend='simultaneous'."
_UNMATCHED = 1e6  # the weight of leaving an unknown without an equation


class Row(NamedTuple):
    number: int
    tape: Tape
    variables: Index
    numbers: Index


class Equations(NamedTuple):
    """What fixes the derivatives and algebraic variables of one time point, given states and inputs."""

    unknowns: list[int]  # in the order of their families
    rows: list[Row]  # the one that each unknown is matched with


def sort_rows(structure: Structure, timeline: Timeline) -> tuple[list[Equations], Index]:
    """The equations of each time point after the first, and the rows that remain as constraints.

    Rows at the first point all remain: they only restrict where the integration starts.
    """
    is_state = np.isin(
        timeline.variable_family, timeline.variable_family[timeline.state_of[timeline.state_of >= 0]]
    )
    is_unknown = ~is_state & ~timeline.is_control & (timeline.variable_point != STATIC)
    equalities = _equalities_by_point(structure, timeline)
    frequency = Counter(
        key for rows in equalities for row in rows for key in (timeline.row_family[row.number], row.tape)
    )

    equations, spare = [], []
    for point, rows in enumerate(equalities[1:], 1):
        unknowns = np.flatnonzero(is_unknown & (timeline.variable_point == point))
        unknowns = unknowns[np.argsort(timeline.variable_family[unknowns])].tolist()
        # A row that stands at few points is a condition on the trajectory, rather than part of the model.
        rarity = [1 / frequency[timeline.row_family[row.number]] + 0.1 / frequency[row.tape] for row in rows]
        matched = _match(unknowns, rows, rarity)
        used = {row.number for row in matched.values()}
        spare.append(
            [r.number for r in rows if r.number not in used and (is_state | is_unknown)[r.variables].any()]
        )
        if len(matched) < len(unknowns):
            raise _not_integrable(timeline, _undetermined(unknowns, matched), spare[-1])
        equations.append(Equations(unknowns, [matched[unknown] for unknown in unknowns]))
    if all(spare) and len(spare) > 1:
        raise _not_integrable(timeline, [], spare[0])
    integrated = [row.number for _, rows in equations for row in rows]
    return equations, np.setdiff1d(np.flatnonzero(~timeline.is_scheme), integrated)


def _equalities_by_point(structure: Structure, timeline: Timeline) -> list[list[Row]]:
    found: list[list[Row]] = [[] for _ in timeline.interval]
    spanning = []
    for batch in batches(structure):
        for term, variables, numbers in zip(batch.terms, batch.variables, batch.numbers, strict=True):
            index = int(structure.term_output[term])
            if index >= structure.row_count or timeline.is_scheme[index] or index == timeline.until_row:
                continue
            points = set(timeline.variable_point[variables].tolist()) - {STATIC}
            timed = variables[timeline.variable_point[variables] != STATIC]
            if len(points) > 1:
                # Controls are unknowns of the program, so a row among them is just a constraint.
                spanning += [] if timeline.is_control[timed].all() else [index]
            elif points and structure.is_equality[index]:
                found[points.pop()].append(Row(index, batch.tape, variables, numbers))
    if spanning:
        raise Unsuitable(
            "Shooting cannot integrate {name}, because these rows span several times: {rows}. "
            "Restate them with a state of their own." + _ADVICE,
            rows=sorted(spanning),
        )
    return found


def _match(unknowns: list[int], rows: list[Row], rarity: list[float]) -> dict[int, Row]:
    """A row of its own for as many unknowns as possible."""
    if not unknowns:
        return {}
    position = {unknown: k for k, unknown in enumerate(unknowns)}
    weights = {(k, len(rows) + k): _UNMATCHED for k in range(len(unknowns))}
    for j, row in enumerate(rows):
        weights.update({(position[v], j): rarity[j] for v in row.variables.tolist() if v in position})
    graph = csr_array((list(weights.values()), np.array(list(weights), np.int32).T))
    pairs = zip(*min_weight_full_bipartite_matching(graph), strict=True)
    return {unknowns[k]: rows[j] for k, j in pairs if j < len(rows)}


def _undetermined(unknowns: list[int], matched: dict[int, Row]) -> list[int]:
    """The unknowns without a row, and those that could have been left without one in their place."""
    graph = nx.DiGraph((v, unknown) for unknown, row in matched.items() for v in row.variables.tolist())
    loose = [unknown for unknown in unknowns if unknown not in matched]
    graph.add_nodes_from(loose)
    return sorted(set(loose).union(*(nx.descendants(graph, unknown) for unknown in loose)))


def _not_integrable(timeline: Timeline, loose: list[int], spare: list[int]) -> Unsuitable:
    loose = [v for v in loose if timeline.state_of[v] < 0] or loose
    if spare:
        return Unsuitable(
            "Shooting cannot integrate {name}: it has a higher index, since these rows restrict the states "
            "at every time and fix no derivative or algebraic variable: {rows}"
            + (". That leaves undetermined: {variables}" if loose else "")
            + ". Differentiate those rows, or give what is undetermined and let something else follow: "
            "for a tank, fix its outflow, and its volume only at the first time point." + _ADVICE,
            loose,
            spare,
        )
    return Unsuitable(
        "Shooting cannot integrate {name}: no row determines {variables}. Declare the free trajectory in "
        "controls=, or fix it at every time point." + _ADVICE,
        loose,
    )
