"""Tells which unknowns enter a problem linearly, and reads their coefficients."""

import operator
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_share.arrays import Mask, Vector
from pyomo_share.backends.problem import Problem
from pyomo_share.decompose.parts import Structure
from pyomo_share.decompose.symbolic import batches
from pyomo_share.decompose.tape import replay


class Affine(NamedTuple):
    """The outputs (rows, uses, cost) as `matrix @ x + offset`."""

    matrix: csr_array
    offset: Vector


def is_linear(problem: Problem) -> bool:
    """Whether the rows, the uses and the cost are all affine in the unknowns."""
    return not nonlinear_unknowns(problem).any()


def is_affine(structure: Structure) -> bool:
    """The same for a structure that has not been compiled."""
    return not _nonlinear_variables(structure).any()


def linearise(problem: Problem) -> Affine:
    """The tangent at the start, which for a linear problem is the problem itself."""
    nlp = problem.nlp
    x = np.zeros(nlp.size) if is_linear(problem) else problem.start  # at zero, the offset has no rounding
    weights = np.zeros(nlp.row_count + nlp.use_count + 1)
    outputs, entries, _ = nlp.derivatives(x, problem.parameters, weights)
    matrix = csr_array((entries, nlp.jacobian_pattern), shape=(len(outputs), nlp.size))
    matrix.eliminate_zeros()
    return Affine(matrix, outputs - matrix @ x)


def nonlinear_unknowns(problem: Problem) -> Mask:
    """Read from the expressions, since a step or a kink has no curvature that derivatives would show."""
    nlp = problem.nlp
    if "nonlinear" not in nlp.workspaces:
        found = np.ones(nlp.size, bool)
        if not nlp.integrates:
            # A variable that presolve has replaced passes its part on to those that define it.
            variable, unknown = nlp.values.function.sparsity_jac(0, 0).get_triplet()
            found[:] = False
            found[np.array(unknown, np.intp)[_nonlinear_variables(problem.part.structure)[variable]]] = True
        nlp.workspaces["nonlinear"] = found
    return nlp.workspaces["nonlinear"]


class _Slots(NamedTuple):
    """The places of a tape's variables on which an expression depends, and those that it bends."""

    used: frozenset[int] = frozenset()
    bent: frozenset[int] = frozenset()


def _add(*terms: _Slots) -> _Slots:
    return _Slots(*(frozenset().union(*map(operator.itemgetter(k), terms)) for k in (0, 1)))


def _bend(*arguments: Any) -> _Slots:
    used = _add(*(argument for argument in arguments if isinstance(argument, _Slots))).used
    return _Slots(used, used)


_RULES: dict[str, Callable[..., _Slots]] = {
    **dict.fromkeys(["sum", "-", "negate"], _add),
    "*": lambda left, right: (_bend if left.used and right.used else _add)(left, right),
    "/": lambda top, bottom: (_bend if bottom.used else _add)(top, bottom),
    "whole_power": lambda exponent, base: base if exponent == 1 else _bend(base),
    "if": lambda condition, *branches: (_bend if condition.used else _add)(condition, *branches),
}


def _nonlinear_variables(structure: Structure) -> Mask:
    found, algebra = np.zeros(structure.variable_count, bool), defaultdict(lambda: _bend, _RULES)
    for batch in batches(structure):
        places = [_Slots(frozenset([k])) for k in range(batch.variables.shape[1])]
        bent = replay(batch.tape, places, [_Slots()] * batch.numbers.shape[1], algebra).bent
        found[batch.variables[:, list(bent)]] = True
    return found
