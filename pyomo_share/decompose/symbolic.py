"""Turns a structure into a CasADi function."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import casadi
import numpy as np

from pyomo_share.arrays import Index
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
    loaded = variables
    if structure.timeline and structure.horizons:
        loaded = casadi.vertcat(
            *_after_the_end(structure.timeline, casadi.vertsplit(variables), casadi.if_else)
        )
    both = casadi.vertcat(variables, loaded)

    values, outputs = [], []
    for batch in batches(structure):
        slots = _slots(structure, batch)
        columns = [pick(both, column) for column in slots.T], [pick(numbers, c) for c in batch.numbers.T]
        values.append(replay(batch.tape, *columns))
        outputs += structure.term_output[batch.terms].tolist()
    rows, size = structure.row_count, structure.row_count + structure.use_count + 1
    adder = casadi.DM(casadi.Sparsity.triplet(size, len(outputs), outputs, list(range(len(outputs)))), 1.0)
    totals = casadi.densify(casadi.mtimes(adder, casadi.vertcat(*values)))
    return casadi.Function(
        "model", [variables, numbers], [*casadi.vertsplit(totals, [0, rows, size - 1, size]), loaded]
    )


def outputs_in(
    algebra: Mapping[str, Callable[..., Any]],
    structure: Structure,
    variables: list[Any],
    numbers: list[float],
) -> list[Any]:
    """The outputs, term by term in another algebra. Switches must be given as numbers."""
    if structure.timeline and structure.horizons:
        variables = variables + _after_the_end(structure.timeline, variables, lambda on, a, b: a if on else b)
    terms: list[list[Any]] = [[] for _ in range(structure.row_count + structure.use_count + 1)]
    for batch in batches(structure):
        for term, slots, places in zip(batch.terms, _slots(structure, batch), batch.numbers, strict=True):
            value = replay(batch.tape, (variables[k] for k in slots), (numbers[k] for k in places), algebra)
            terms[structure.term_output[term]].append(value)
    return [algebra["sum"](*summands) for summands in terms]


def _after_the_end(timeline: Timeline, variables: list[Any], choose: Callable[..., Any]) -> list[Any]:
    """The variables, with controls and derivatives zero after the final time and the others held."""
    loaded = list(variables)
    previous: dict[int, Any] = {}
    for k in np.argsort(timeline.variable_point, kind="stable").tolist():
        point, family = timeline.variable_point[k], timeline.variable_family[k]
        if point != STATIC and timeline.interval[point] > 0:
            stops = timeline.is_control[k] or timeline.state_of[k] >= 0
            running = variables[timeline.switches[timeline.interval[point]]]
            loaded[k] = choose(running, variables[k], 0.0 if stops else previous.get(family, variables[k]))
        previous[family] = loaded[k]
    return loaded


def _slots(structure: Structure, batch: Batch) -> Index:
    """Positions in the variables followed by the values to load.

    A term must hold for the values to load, unless it is switched off after the final time.
    """
    timeline = structure.timeline
    if not timeline or not structure.horizons:
        return batch.variables
    timed = np.isin(structure.term_output[batch.terms], np.flatnonzero(timeline.row_point != STATIC))
    switched = np.isin(batch.variables, timeline.switches).any(axis=1)
    return batch.variables + structure.variable_count * ~(timed | switched)[:, None]
