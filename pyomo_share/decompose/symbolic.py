"""Turns a structure into a CasADi function."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import casadi
import numpy as np

from pyomo_share.arrays import Index, Mask
from pyomo_share.decompose.parts import STATIC, Structure, Timeline
from pyomo_share.decompose.tape import NUMBER, VARIABLE, Tape, replay


class Batch(NamedTuple):
    """The terms of one shape. The matrices have a row for each term."""

    tape: Tape
    terms: Index
    variables: Index
    numbers: Index


def batches(structure: Structure) -> Iterator[Batch]:
    """The terms of a structure, shape by shape."""
    widths = np.array([[tape.count(VARIABLE), tape.count(NUMBER)] for tape in structure.tapes], np.intp)
    starts = np.cumsum(widths[structure.term_shape], axis=0) - widths[structure.term_shape]
    for shape, tape in enumerate(structure.tapes):
        terms = np.flatnonzero(structure.term_shape == shape)
        slots, numbers = (starts[terms, k, None] + np.arange(widths[shape, k]) for k in (0, 1))
        yield Batch(tape, terms, structure.slots[slots], numbers)


def pick(vector: Any, index: Index) -> Any:
    """The entries of a CasADi column, as a column even when there is one entry or none."""
    return vector[np.asarray(index).tolist(), 0] if len(index) else type(vector)(0, 1)


def model_function(structure: Structure) -> casadi.Function:
    """The function from (variables, numbers) to (rows, uses, cost, the values to load)."""
    variables = casadi.SX.sym("x", structure.variable_count)
    numbers = casadi.SX.sym("p", structure.number_count)
    timeline = structure.timeline
    free_time = timeline if timeline and len(timeline.switches) else None
    loaded = _after_the_end(free_time, variables) if free_time else variables
    both = casadi.vertcat(variables, loaded)

    values, outputs = [], []
    for batch in batches(structure):
        output, slots = structure.term_output[batch.terms], batch.variables
        if free_time:
            slots = slots + structure.variable_count * _sees_the_end(free_time, output, slots)[:, None]
        columns = [pick(both, column) for column in slots.T], [pick(numbers, c) for c in batch.numbers.T]
        values.append(replay(batch.tape, *columns))
        outputs += output.tolist()
    rows, size = structure.row_count, structure.row_count + structure.use_count + 1
    adder = casadi.DM(casadi.Sparsity.triplet(size, len(outputs), outputs, list(range(len(outputs)))), 1.0)
    totals = casadi.densify(casadi.mtimes(adder, casadi.vertcat(*values)))
    return casadi.Function(
        "model", [variables, numbers], [*casadi.vertsplit(totals, [0, rows, size - 1, size]), loaded]
    )


def _after_the_end(timeline: Timeline, variables: Any) -> Any:
    """The variables, with controls and derivatives zero after the final time and the others held."""
    loaded = casadi.SX(variables)
    previous: dict[int, Any] = {}
    for k in np.argsort(timeline.variable_point, kind="stable").tolist():
        point, family = timeline.variable_point[k], timeline.variable_family[k]
        if point != STATIC and timeline.interval[point] > 0:
            stops = timeline.is_control[k] or timeline.state_of[k] >= 0
            running = variables[int(timeline.switches[timeline.interval[point]])]
            loaded[k] = casadi.if_else(running, variables[k], 0 if stops else previous.get(family, loaded[k]))
        previous[family] = loaded[k]
    return loaded


def _sees_the_end(timeline: Timeline, output: Index, slots: Index) -> Mask:
    """Terms that must hold for the loaded values: all but those that are switched off after the end."""
    timed_rows = np.flatnonzero(timeline.row_point != STATIC)
    return ~np.isin(output, timed_rows) & ~np.isin(slots, timeline.switches).any(axis=1)
