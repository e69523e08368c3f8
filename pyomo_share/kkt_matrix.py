"""Factors KKT matrices with pivoting, many of one pattern at once, and reads their inertia."""

import feral
import numpy as np
from scipy.sparse import csc_array

from pyomo_share.arrays import Index, Matrix, Vector

_DELTA_C, _KAPPA_C = 1e-8, 0.25  # Waechter and Biegler (2006), Algorithm IC
_RIDGE_GROWTH, _MOST_RIDGES = 100.0, 8
_PIVOT_THRESHOLD = 1e-4
_MOST_REFINEMENTS, _REFINED = 5, 1e-10


class KktMatrices:
    """Symmetric matrices that begin with `[[W, J'], [J, S]]`, as the blocks of one factorisation by FERAL.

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
        self._matrix = feral.CscMatrix(size * count, starts, indices, self._lower.data)
        # Without the matching of MC64, rows of flowsheets that are nearly dependent are taken to be so.
        self._solver = feral.Solver(
            parallel=False, ordering="amd", scaling="mc64", pivot_threshold=_PIVOT_THRESHOLD
        )

    def factor(self, entries: Matrix, stiffness: Matrix, negatives: int, barrier: float) -> Vector:
        """How many more negative eigenvalues than `negatives` each matrix has; NaN if it is of no use.

        `stiffness` is added to the diagonal of W. A singular matrix gets a ridge on S, for rows that depend
        on each other. If that does not help it gets one on W too, for variables that nothing determines.
        """
        self._lower.data[:] = np.bincount(self._place, entries.ravel(), self.entries.size)
        self.entries[:, self._of_values] += stiffness
        if not np.isfinite(self._lower.data).all():
            return np.full(self._count, np.nan)
        ridge = _DELTA_C * barrier**_KAPPA_C
        for attempt in range(_MOST_RIDGES):
            negative, zero = self._inertia()
            singular = (zero > 0) | (negative < negatives)
            if not singular.any():
                break
            self.entries[:, self._of_rows] -= ridge * singular[:, None]
            if attempt:
                self.entries[:, self._of_values] += ridge * singular[:, None]
                ridge *= _RIDGE_GROWTH
        return np.where(singular, np.nan, negative - negatives)

    def solve(self, right: Matrix) -> Matrix:
        """For a right side in each row, or with a third axis for several."""
        if not right.size:
            return right
        return self._solver.solve(right.reshape(self._count * self.size, -1)).reshape(right.shape)

    def solve_precisely(self, right: Matrix) -> Matrix:
        """With iterative refinement, for as long as it helps."""
        solution = self.solve(right)
        residual = right - self._times(solution)
        rough = _norm(residual) > _REFINED * _norm(right)
        for _ in range(_MOST_REFINEMENTS):
            if not rough.any():
                break
            refined = solution + self.solve(residual)
            left = right - self._times(refined)
            rough &= _norm(left) < _norm(residual)
            solution[rough], residual[rough] = refined[rough], left[rough]
            rough &= _norm(left) > _REFINED * _norm(right)
        return solution

    def _times(self, vectors: Matrix) -> Matrix:
        both = self._lower @ vectors.ravel() + self._upper @ vectors.ravel()
        return both.reshape(vectors.shape) - self.entries[:, self._diagonal] * vectors

    def _inertia(self) -> tuple[Index, Index]:
        """Factor the matrices, and count the negative and the zero eigenvalues of each."""
        none = np.zeros(self._count, np.intp)
        if not self.size:
            return none, none
        self._matrix.set_values(self._lower.data)
        try:
            _, inertia = self._solver.factor(self._matrix)
        except feral.FactorError:
            inertia = None
        if inertia is None:
            return none, none + 1
        if self._count == 1:
            return none + inertia.n_neg, none + inertia.n_zero
        factors = self._solver.factors()
        eigenvalues, block = _eigenvalues(*factors.d_blocks()), factors.perm // self.size
        if inertia.n_zero:
            eigenvalues[np.argsort(np.abs(eigenvalues))[: inertia.n_zero]] = 0.0
        negative, zero = block[eigenvalues < 0], block[eigenvalues == 0]
        return np.bincount(negative, minlength=self._count), np.bincount(zero, minlength=self._count)


def _eigenvalues(diagonal: Vector, below: Vector) -> Vector:
    """Of a symmetric matrix whose diagonal blocks have one row or two."""
    pair = np.flatnonzero(below)
    first, second, beside = diagonal[pair], diagonal[pair + 1], below[pair]
    outer = (first + second) / 2 + np.copysign(np.hypot((first - second) / 2, beside), first + second)
    eigenvalues = diagonal.copy()
    eigenvalues[pair], eigenvalues[pair + 1] = outer, (first * second - beside**2) / outer
    return eigenvalues


def _norm(rows: Matrix) -> Vector:
    return np.abs(rows).max(axis=1, initial=0.0)
