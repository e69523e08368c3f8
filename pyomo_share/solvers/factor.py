"""Factors many KKT matrices of one pattern at once, and corrects their inertia."""

import numpy as np
import qdldl
from scipy.sparse import csc_matrix

from pyomo_share.arrays import Index, Mask, Matrix

# QDLDL does not pivot. It is stable only with something on every diagonal entry.
_PRIMAL_RIDGE, _DUAL_RIDGE = 1e-8, 1e-7
_FIRST_SHIFT, _MOST_SHIFT = 1e-5, 1e12
_RAISE, _EASE = 8.0, 3.0


class KktSystems:
    """Matrices `[[H + shift I, J'], [J, -D]]`, as the blocks of one sparse LDL factorisation."""

    def __init__(self, row: Index, column: Index, unknowns: int, rows: int, count: int) -> None:
        """`row` and `column` place the entries of the upper triangle, apart from an added diagonal."""
        self._unknowns, self._size, self._count = unknowns, unknowns + rows, count
        size = self._size
        places, place = np.unique(
            np.append(column * size + row, np.arange(size) * (size + 1)), return_inverse=True
        )
        self._entry_place, self._diagonal_place = np.split(place, [len(row)])
        offsets = size * np.arange(count)[:, None]
        starts = np.searchsorted((places // size + offsets).ravel(), np.arange(size * count + 1))
        indices = (places % size + offsets).ravel()
        self._matrix = csc_matrix((np.zeros(len(indices)), indices, starts), shape=(size * count,) * 2)
        self._data = self._matrix.data.reshape(count, len(places))
        self._data[:, self._diagonal_place] = 1.0  # anything regular will do for finding the ordering
        self._solver = qdldl.Solver(self._matrix, upper=True) if size else None
        self._last_shift = np.zeros(count)

    def factor(self, entries: Matrix, diagonal: Matrix) -> Mask:
        """Shift each H until it is positive along its constraints. Says for which that worked."""
        n = self._unknowns
        self._data[:] = 0.0
        self._data[:, self._entry_place] = entries
        self._data[:, self._diagonal_place] += diagonal
        self._data[:, self._diagonal_place[n:]] -= _DUAL_RIDGE
        unshifted = self._data[:, self._diagonal_place[:n]] + _PRIMAL_RIDGE
        shift = np.zeros(self._count)
        while True:
            self._data[:, self._diagonal_place[:n]] = unshifted + shift[:, None]
            wrong = self._has_wrong_inertia()
            if not (wrong & (shift < _MOST_SHIFT)).any():
                break
            first = np.where(self._last_shift > 0, self._last_shift / _EASE, _FIRST_SHIFT)
            shift = np.where(wrong, np.where(shift > 0, _RAISE * shift, first), shift)
        self._last_shift = np.where(shift > 0, shift, self._last_shift)
        return ~wrong

    def solve(self, right: Matrix) -> Matrix:
        return self._solver.solve(right.ravel()).reshape(right.shape) if self._solver else right

    def solve_precisely(self, right: Matrix) -> Matrix:
        """With a step of iterative refinement."""
        solution = self.solve(right)
        flat, matrix = solution.ravel(), self._matrix
        product = matrix @ flat + matrix.T @ flat - (self._data[:, self._diagonal_place] * solution).ravel()
        return solution + self.solve(right - product.reshape(right.shape))

    def _has_wrong_inertia(self) -> Mask:
        if self._solver is None:
            return np.zeros(self._count, bool)
        self._solver.update(self._matrix, upper=True)
        _, pivots, order = self._solver.factors()
        block = order // self._size
        if not pivots.all():  # the factorisation stopped there, and says nothing of the other blocks
            return np.arange(self._count) == block[np.argmin(pivots != 0)]
        return np.bincount(block[pivots > 0], minlength=self._count) != self._unknowns
