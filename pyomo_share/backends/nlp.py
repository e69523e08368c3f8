"""A structure as a nonlinear program, differentiated once for all sub-systems that have it."""

from functools import cached_property
from typing import Any, NamedTuple

import casadi
import numpy as np

from pyomo_share.arrays import Index, Matrix, Vector


class Pattern(NamedTuple):
    """Where the nonzeros of a sparse matrix stand."""

    row: Index
    column: Index


class Slope(NamedTuple):
    """Outputs and the nonzeros of their derivatives, at one point or with a leading axis for many."""

    outputs: Vector
    jacobian: Vector
    hessian: Vector  # the upper triangle, for a weighted sum of the outputs


class Evaluator:
    """Calls a CasADi function on NumPy arrays, without the cost of converting them."""

    def __init__(self, function: casadi.Function) -> None:
        self.function = function
        self._mapped: dict[int, Evaluator] = {}
        self._buffer, self._run = function.buffer()
        self._sizes = [function.nnz_out(k) for k in range(function.n_out())]

    def __call__(self, *arguments: Vector) -> list[Vector]:
        arguments = tuple(np.ascontiguousarray(argument, float) for argument in arguments)
        results = [np.empty(size) for size in self._sizes]
        for k, argument in enumerate(arguments):
            self._buffer.set_arg(k, argument.data)
        for k, result in enumerate(results):
            self._buffer.set_res(k, result.data)
        try:
            self._run()
            failed = self._buffer.ret()
        except RuntimeError:  # an integrator gave up
            failed = True
        return [np.full(size, np.nan) for size in self._sizes] if failed else results

    def many(self, *arguments: Matrix) -> list[Matrix]:
        """Evaluate for each row of the arguments."""
        count = len(arguments[0])
        if count not in self._mapped:
            self._mapped[count] = Evaluator(self.function.map(count))
        results = self._mapped[count](*(argument.ravel() for argument in arguments))
        return [result.reshape(count, size) for result, size in zip(results, self._sizes, strict=True)]


class Nlp:
    """Outputs as a function of unknowns x and parameters p: the rows, then the uses, then the cost.

    The parameters are the part's numbers, then its switches if it has a free final time. An Nlp that
    `integrates` also takes the right-hand side of each row, and the time from each point to the next.

    Attributes:
        variables: The part's variable that each unknown stands for.
        alias: For each of the part's variables, the unknown that it equals and lends its bounds to, or -1.
        rows: Where each row's limits come from: a row of the part, or, counted on from the last of
            those, the bounds of one of its variables.
        added_rows: How many of the last rows are the backend's own, and only borrow their limits.
    """

    added_rows = 0
    integrates = False

    def __init__(
        self, x: Any, p: Any, outputs: Any, values: Any, variables: Index, alias: Index, rows: Index
    ) -> None:
        """`values` are those of all the part's variables. Expressions are all SX or all MX."""
        self.variables, self.alias, self.rows = variables, alias, rows
        self.size, self.row_count = len(variables), len(rows)
        self.use_count = outputs.numel() - self.row_count - 1
        self._x, self._p, self._outputs = x, p, casadi.densify(outputs)
        self._weights = type(x).sym("w", outputs.numel())
        self.outputs = Evaluator(self._function("outputs", self._outputs))
        self.values = Evaluator(self._function("values", casadi.densify(values)))
        self.workspaces: dict[Any, Any] = {}  # what solvers build for this structure, for all to reuse

    @cached_property
    def jacobians(self) -> list[casadi.Function]:
        """Of the rows, the uses and the cost."""
        return [self._function("jacobian", block) for block in self._jacobians]

    @cached_property
    def hessian(self) -> casadi.Function:
        return casadi.Function("hessian", [self._x, self._p, self._weights], [self._hessian])

    @cached_property
    def derivatives(self) -> Evaluator:
        """From x, p and a weight for each output, the fields of a Slope."""
        results = [self._outputs, casadi.vertcat(*self._jacobians), self._hessian]
        return Evaluator(casadi.Function("derivatives", [self._x, self._p, self._weights], results))

    @cached_property
    def jacobian_pattern(self) -> Pattern:
        return pattern_of(self.derivatives.function.sparsity_out(1))

    @cached_property
    def has_cost(self) -> bool:
        return bool(self._jacobians[-1].nnz())

    @cached_property
    def hessian_pattern(self) -> Pattern:
        return pattern_of(self._hessian.sparsity())

    @cached_property
    def _jacobians(self) -> list[Any]:
        # Apart, because one dense row would spoil the colouring of all the others.
        ends = [0, self.row_count, self.row_count + self.use_count, self._outputs.numel()]
        return [casadi.jacobian(block, self._x) for block in casadi.vertsplit(self._outputs, ends)]

    @cached_property
    def _hessian(self) -> Any:
        return casadi.triu(casadi.hessian(casadi.dot(self._weights, self._outputs), self._x)[0])

    def _function(self, name: str, result: Any) -> casadi.Function:
        return casadi.Function(name, [self._x, self._p], [result])


def pattern_of(sparsity: casadi.Sparsity) -> Pattern:
    return Pattern(*(np.array(index, np.intp) for index in sparsity.get_triplet()))
