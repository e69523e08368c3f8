"""Full discretisation: every row as it stands, less the variables that others merely define."""

from typing import Any, NamedTuple

import casadi
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pyomo_share.arrays import Index, Mask, Vector
from pyomo_share.backends.nlp import Nlp
from pyomo_share.backends.problem import Problem
from pyomo_share.decompose.parts import STATIC, Part, Structure
from pyomo_share.decompose.symbolic import batches, model_function, pick
from pyomo_share.decompose.tape import NAMED, VARIABLE, Operation, Tape

_MINUS = Operation("-", 2)


class Simultaneous(NamedTuple):
    """A Backend. `store` holds the Nlps that have been compiled before."""

    store: dict[Any, Any]
    presolve: bool = True

    def compile(self, part: Part) -> Nlp:
        if (key := (part.structure.key, self.presolve)) not in self.store:
            self.store[key] = compile_simultaneous(part.structure, self.presolve)
        return self.store[key]

    def verify(self, problem: Problem, x: Vector) -> tuple[float, Nlp]:
        return 0.0, problem.nlp


def compile_simultaneous(structure: Structure, presolve: bool = True) -> Nlp:
    """The Nlp of a structure. Without `presolve` it has all the part's rows and variables, in order."""
    timeline, count = structure.timeline, structure.variable_count
    switches = timeline.switches if timeline else np.empty(0, np.intp)
    eligible = _eligible_rows(structure) & presolve
    leader, alias_rows = _aliases(structure, eligible)
    eligible[alias_rows] = False
    defined, defining_rows, signs = _definitions(structure, eligible, leader)

    unknowns = np.setdiff1d(leader, np.concatenate([defined, switches]))
    position = np.full(count, -1)
    position[unknowns] = np.arange(len(unknowns))
    x, p = casadi.SX.sym("x", len(unknowns)), casadi.SX.sym("p", structure.number_count + len(switches))
    numbers, running = casadi.vertsplit(p, [0, structure.number_count, p.numel()])
    leaders = casadi.SX.zeros(count)
    leaders[np.concatenate([unknowns, switches]).tolist()] = casadi.vertcat(x, running)

    model = model_function(structure)
    if len(defined):  # with the variable at zero, its row is the definition, up to the sign
        residuals = model(pick(leaders, leader), numbers)[0]
        leaders[defined.tolist()] = pick(residuals, defining_rows) * casadi.DM(signs)
    rows, uses, cost, values = model(pick(leaders, leader), numbers)
    kept = np.setdiff1d(np.arange(structure.row_count), np.concatenate([alias_rows, defining_rows]))
    outputs = casadi.cse(casadi.vertcat(pick(rows, kept), uses, cost))
    return Nlp(x, p, outputs, values, unknowns, position[leader], kept)


def _eligible_rows(structure: Structure) -> Mask:
    """Equalities that hold whenever their variables matter, whatever the final time."""
    eligible, timeline = structure.is_zero.copy(), structure.timeline
    if timeline and len(timeline.switches):
        interval = np.append(timeline.interval, STATIC)
        for batch in batches(structure):
            rows = structure.term_output[batch.terms]
            variables, rows = batch.variables[rows < len(eligible)], rows[rows < len(eligible)]
            together = (
                interval[timeline.variable_point[variables]] == interval[timeline.row_point[rows], None]
            )
            eligible[rows] &= together.all(axis=1)
    return eligible


def _aliases(structure: Structure, eligible: Mask) -> tuple[Index, Index]:
    """For each variable the first that rows `x == y` make it equal to, and those rows."""
    pairs, rows = np.empty((0, 2), np.intp), np.empty(0, np.intp)
    for batch in batches(structure):
        if batch.tape == (_MINUS, VARIABLE, VARIABLE):
            rows = structure.term_output[batch.terms]
            pairs, rows = batch.variables[eligible[rows]], rows[eligible[rows]]
    graph = coo_array((np.ones(len(pairs)), pairs.T), shape=(structure.variable_count,) * 2)
    labels = connected_components(graph, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels], rows


def _definitions(structure: Structure, eligible: Mask, leader: Index) -> tuple[Index, Index, Index]:
    """Variables to replace through a row `x == ...`, those rows, and the sign that isolates each.

    Only an unbounded, continuous variable with at most one other use goes, so no restriction is lost, and
    nothing gets denser or longer to derive.
    """
    count = structure.variable_count
    removable = (np.bincount(leader, minlength=count) == 1) & ~structure.is_bounded & ~structure.is_integer
    removable &= np.bincount(structure.slots, minlength=count) <= 2
    if structure.timeline:
        removable[structure.timeline.switches] = False
    taken, needed = np.zeros(count, bool), np.zeros(count, bool)
    found = []
    for batch in batches(structure):
        if batch.tape[0] != _MINUS or not (side := _lone_side(batch.tape)):
            continue
        slot, sign = side
        for row, variables in zip(structure.term_output[batch.terms], batch.variables, strict=True):
            variable, others = variables[slot], leader[np.delete(variables, slot)]
            free = removable[variable] and not (taken[variable] or needed[variable] or variable in others)
            if eligible[row] and free and len(others) and not taken[others].any():
                taken[variable], needed[others] = True, True
                found.append((variable, row, sign))
    defined, rows, signs = np.array(found, np.intp).reshape(-1, 3).T
    return defined, rows, signs


def _lone_side(tape: Tape) -> tuple[int, int] | None:
    """For `left - right` with one side a bare variable: its slot, and -1 on the left or +1 on the right."""
    if tape[1] == VARIABLE:
        return 0, 1
    # The right side comes first on the tape, and ends where no argument is left open.
    opened = [t.arity - 1 if isinstance(t, Operation) else -(t != NAMED) for t in tape[1:]]
    right_length = int(np.argmax(np.cumsum(opened) < 0)) + 1
    return (-1, -1) if tape[1 + right_length :] == (VARIABLE,) else None
