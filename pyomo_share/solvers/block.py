"""The KKT matrix of one structure, as a block of a Batch."""

from collections.abc import Sequence

import numpy as np
import qdldl
from scipy.sparse import csc_matrix

from pyomo_share.arrays import Mask, Vector
from pyomo_share.backends.nlp import Nlp
from pyomo_share.backends.problem import Problem


class Layout:
    """The KKT matrix of a structure, in its unknowns, its rows, and its uses of several unknowns.

    The penalty on a use of one unknown goes on the diagonal. That on any other would fill the matrix.
    """

    def __init__(self, nlp: Nlp) -> None:
        n, m, (output, unknown) = nlp.size, nlp.row_count, nlp.jacobian_pattern
        kind = np.repeat([0, 1, 2], [m, nlp.use_count, 1])
        is_simple = (kind == 1) & (np.bincount(output, minlength=len(kind)) <= 1)
        has_row = (kind < 2) & ~is_simple
        self.size = size = n + int(has_row.sum())
        self.on_diagonal, self.in_rows = np.flatnonzero(is_simple[output]), np.flatnonzero(has_row[output])
        kkt_row = n + np.cumsum(has_row)[output[self.in_rows]] - 1
        left, right = nlp.hessian_pattern
        keys = [right * size + left, kkt_row * size + unknown[self.in_rows], np.arange(size) * (size + 1)]
        places = np.unique(np.concatenate(keys))
        self.hessian_place, self.row_place, self.diagonal_place = (np.searchsorted(places, k) for k in keys)
        self.column, self.row = np.divmod(places, size)

    @staticmethod
    def of(nlp: Nlp) -> "Layout":
        if Layout not in nlp.workspaces:
            nlp.workspaces[Layout] = Layout(nlp)
        return nlp.workspaces[Layout]


class Block:
    """Problems of one structure that are evaluated and factored in one call."""

    def __init__(
        self, problems: Sequence[Problem], members: slice, values: slice, data: Vector, views: list[Vector]
    ) -> None:
        """It works in place: on the matrix in `data`, and on `views` of x, the weights, and a Slope."""
        self.members, self.values, self._nlp, self._count = members, values, problems[0].nlp, len(problems)
        (x, weights, *self._slope), function = views, self._nlp.derivatives.function
        self._arguments = x, np.concatenate([problem.parameters for problem in problems]), weights
        self._buffer, self._run = (function.map(self._count) if self._count > 1 else function).buffer()
        for k, (argument, result) in enumerate(zip(self._arguments, self._slope, strict=True)):
            self._buffer.set_arg(k, argument.data)
            self._buffer.set_res(k, result.data)

        layout = Layout.of(self._nlp)
        self._size, shift = layout.size, layout.size * np.arange(self._count)[:, None]
        starts = np.searchsorted((layout.column + shift).ravel(), np.arange(self._count * layout.size + 1))
        self._matrix = csc_matrix((data, (layout.row + shift).ravel(), starts), shape=(len(starts) - 1,) * 2)
        self._solver, self._matrix.data = qdldl.Solver(self._matrix, upper=True), data

    def evaluate(self) -> None:
        try:
            self._run()
        except RuntimeError:  # an external function gave up
            self._slope[0][:] = np.nan

    def factor(self) -> None:
        self._solver.update(self._matrix, upper=True)

    def solve(self, right: Vector) -> Vector:
        return self._solver.solve(right)

    def is_convex(self) -> Mask:
        """Whether each Hessian is positive along its constraints, by the inertia of the last factors."""
        if not len(self._nlp.hessian_pattern.row):
            return np.ones(self._count, bool)
        _, pivots, order = self._solver.factors()
        return np.bincount(order[pivots > 0] // self._size, minlength=self._count) == self._nlp.size
