"""Factors KKT matrices, many of one pattern at once, and reads their inertia."""

import numpy as np
from scipy.sparse import csc_array

from pyomo_share.arrays import Index, Matrix, Vector
from pyomo_share.numerics.ldl import Pivoting, Static
from pyomo_share.tolerances import CANCELLED, HEADROOM

_DELTA_C, _KAPPA_C = 1e-8, 0.25  # Waechter and Biegler (2006), Algorithm IC
_MOST_RIDGES = 8
_MANY = 8  # matrices: with fewer, little time could be won by not pivoting
_STATIC_RIDGE, _STATIC_ERROR = 1e-9, 1e-2
_MOST_REFINEMENTS = 5


class KktMatrices:
    """Symmetric matrices that begin with `[[W, J'], [J, S]]`, as the blocks of one factorisation.

    Attributes:
        row, column, entries: The lower triangles, as they were last factored.
    """

    def __init__(self, row: Index, column: Index, values: int, rows: int, size: int, count: int = 1) -> None:
        """`row` and `column` place the entries in either triangle. Those in one place are added up."""
        self.size, self._count = size, count
        keys = np.minimum(row, column) * size + np.maximum(row, column)
        places, place = np.unique(np.append(keys, np.arange(size) * (size + 1)), return_inverse=True)
        self.column, self.row = np.divmod(places, max(size, 1))
        block, self._diagonal = np.arange(count)[:, None], place[len(row) :]
        self._of_values, self._of_rows = self._diagonal[:values], self._diagonal[values : values + rows]
        self._place = (place[: len(row)] + len(places) * block).ravel()

        starts = np.searchsorted((self.column + size * block).ravel(), np.arange(size * count + 1))
        indices = (self.row + size * block).ravel()
        self._lower = csc_array((np.zeros(len(indices)), indices, starts), shape=(size * count,) * 2)
        self._upper, self.entries = self._lower.T, self._lower.data.reshape(count, len(places))
        self._solver: Pivoting | Static | None = None
        self._is_rough = False
        if size and count >= _MANY:
            ridge = np.zeros_like(self.entries)
            ridge[:, self._of_values], ridge[:, self._of_rows] = _STATIC_RIDGE, -_STATIC_RIDGE
            self._solver = Static(self._lower, count, ridge.ravel())
            self._known = np.tile(np.cos(np.arange(size) ** 2.0), (count, 1))  # with no pattern of its own

    def factor(self, entries: Matrix, stiffness: Matrix, negatives: int, barrier: float) -> Vector:
        """How many more negative eigenvalues than `negatives` each matrix has; NaN if it is of no use.

        `stiffness` is added to the diagonal of W. A singular matrix gets a ridge on S, for rows that depend
        on each other. If that does not help it gets one on W too, for variables that nothing determines.
        """
        self._lower.data[:] = np.bincount(self._place, entries.ravel(), self.entries.size)
        self.entries[:, self._of_values] += stiffness
        if not np.isfinite(self._lower.data).all():
            return np.full(self._count, np.nan)
        if not self.size or self._needs_no_pivots(negatives):
            return np.zeros(self._count)
        if not isinstance(self._solver, Pivoting):
            self._solver = Pivoting(self._lower, self._count)
        ridge = _DELTA_C * barrier**_KAPPA_C
        for attempt in range(_MOST_RIDGES):
            negative, zero = self._solver.factor()
            singular = (zero > 0) | (negative < negatives)
            if not singular.any():
                break
            self.entries[:, self._of_rows] -= ridge * singular[:, None]
            if attempt:
                self.entries[:, self._of_values] += ridge * singular[:, None]
                ridge *= HEADROOM
        return np.where(singular, np.nan, negative - negatives)

    def solve(self, right: Matrix) -> Matrix:
        """For a right side in each row, or with a third axis for several."""
        if self._solver is None or not right.size:
            return right
        return self._solver.solve(right.reshape(self._count * self.size, -1)).reshape(right.shape)

    def inverse_form(self, rows: Index, right: Matrix) -> Matrix:
        """`B' inverse(K) B` for each matrix K. `right` holds these rows of each B, and the others are zero.

        The rows must be the same in every call.
        """
        if isinstance(self._solver, Static) and right.size and self._count * right.shape[2] > _MANY**2:
            return self._solver.inverse_form(rows, right)
        sides = np.zeros((self._count, self.size, right.shape[2]))
        sides[:, rows] = right
        return right.swapaxes(1, 2) @ self.solve(sides)[:, rows]

    def solve_precisely(self, right: Matrix) -> Matrix:
        """With iterative refinement, for as long as it helps."""
        solution = self.solve(right)
        residual = right - self._times(solution)
        if isinstance(self._solver, Static):
            # Refining the ridge away would not fit the results of `solve`. Huge multipliers make it felt.
            of_values, of_rows = solution[:, : len(self._of_values)], residual[:, len(self._of_values) :]
            self._is_rough = bool((_norm(of_rows) > _STATIC_ERROR**2 * _norm(of_values) + CANCELLED).any())
            return solution
        rough = _norm(residual) > CANCELLED * _norm(right)
        for _ in range(_MOST_REFINEMENTS):
            if not rough.any():
                break
            refined = solution + self.solve(residual)
            left = right - self._times(refined)
            rough &= _norm(left) < _norm(residual)
            solution[rough], residual[rough] = refined[rough], left[rough]
            rough &= _norm(left) > CANCELLED * _norm(right)
        return solution

    def _needs_no_pivots(self, negatives: int) -> bool:
        """Whether the quick factorisation finds all matrices regular, and gets a known solution right."""
        if not isinstance(self._solver, Static) or self._is_rough:
            return False
        negative, zero = self._solver.factor()
        error = _norm(self.solve(self._times(self._known)) - self._known)
        return bool(((negative == negatives) & (zero == 0) & (error <= _STATIC_ERROR)).all())

    def _times(self, vectors: Matrix) -> Matrix:
        both = self._lower @ vectors.ravel() + self._upper @ vectors.ravel()
        return both.reshape(vectors.shape) - self.entries[:, self._diagonal] * vectors


def _norm(rows: Matrix) -> Vector:
    return np.abs(rows).max(axis=1, initial=0.0)
